; For state.c, segments.c and host.c.

%include "tests/vmx/guest/guest.inc"
%use altreg

extern host_landed, vmx_exit_point

%macro only_64 0
; Inverts every register but RSP, and moves that down by 8.
SNIPPET guest_invert
%assign number 0
%rep 16
%if number != 4
    not r%[number]
%endif
%assign number number + 1
%endrep
    lea rsp, [rsp - 8]
GUEST_ENDS guest_invert

; Leaves the flags in RAX, and takes new ones from RDX.
SNIPPET guest_swap_flags
    pushfq
    pop rax
    push rdx
    popfq
GUEST_ENDS guest_swap_flags

; Leaves an MSR's old value in EDI:ESI, and writes EDX:EAX to it.
SNIPPET guest_swap_msr
    mov esi, eax
    mov edi, edx
    rdmsr
    xchg esi, eax
    xchg edi, edx
    wrmsr
GUEST_ENDS guest_swap_msr

; A HOST_RIP that shows the host's state to host_landed(rflags, rsp), before anything repairs it.
SNIPPET host_landing
    pushfq
    push rax
    push rcx
    push rdx
    push rsi
    push rdi
%assign number 8
%rep 4
    push r%[number]
%assign number number + 1
%endrep
    mov rdi, [rsp + 9 * 8]
    lea rsi, [rsp + 10 * 8]
    call host_landed
%rep 4
%assign number number - 1
    pop r%[number]
%endrep
    pop rdi
    pop rsi
    pop rdx
    pop rcx
    pop rax
    add rsp, 8
    jmp vmx_exit_point
ENDS

; A handler that returns its own stack pointer in RAX.
SNIPPET host_report_stack
    mov rax, rsp
    iretq
ENDS
%endmacro
ASSEMBLE only_64, 64

%macro only_32 0
%macro each_segment 1-*
%rep %0
GUEST guest_load_through_%1, mov al, [%1:ebx]
GUEST guest_store_through_%1, mov [%1:ebx], al
GUEST guest_read_%1, mov edx, %1
%ifnidn %1, cs
GUEST guest_write_%1, mov %1, dx
%endif
%rotate 1
%endrep
%endmacro
each_segment es, cs, ss, ds, fs, gs
%endmacro
ASSEMBLE only_32, 32

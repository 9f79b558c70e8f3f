; From 64-bit mode to 32-bit protected mode or real mode, and back again at the first trap.
; This runs in low memory, whose address is only known at boot: EBP or CS holds it.

%include "arch/constants.inc"

%define OFFSET(label) ((label) - $$)

section .low.switch progbits alloc exec nowrite align=16

; struct switch_state in legacy.c
long_rsp: dq 0
long_cr3: dd 0
saved_cr0: dd 0
saved_cr3: dd 0
saved_esp: dd 0
saved_tr: dd 0
saved_ss: dd 0
after_entering: dd 0
before_leaving: dd 0
idtr: times 10 db 0
long_idtr: times 10 db 0

    align 16, db 0
    times 64 db 0
switch_stack:

%macro load_data_segments 1
    mov ds, %1
    mov es, %1
    mov fs, %1
    mov gs, %1
    mov ss, %1
%endmacro

; With the vector that the stub pushed, these make a struct pushed.
%macro push_registers 0
    pushad
    o32 push ds
    o32 push es
    o32 push fs
    o32 push gs
%endmacro

%macro pop_registers_and_return 0
    o32 pop gs
    o32 pop fs
    o32 pop es
    o32 pop ds
    popad
    add esp, 4
    iretd
%endmacro

%macro call_hook 1
    cmp dword [ebp + OFFSET(%1)], 0
    je %%none
    call [ebp + OFFSET(%1)]
%%none:
%endmacro

%macro stubs 1
%assign vector 0
%rep VECTOR_COUNT
    o32 push strict byte ((vector ^ 0x80) - 0x80)
    jmp %1
    align 8, int3
%assign vector vector + 1
%endrep
%endmacro

; void legacy_switch(struct low_memory *low)
bits 64
global legacy_switch
legacy_switch:
    push rbx
    push rbp
    push r12
    push r13
    push r14
    push r15
    mov ebp, edi
    mov [rbp + OFFSET(long_rsp)], rsp
    lea eax, [rbp + OFFSET(leave_long_mode)]
    push SEL_CODE32
    push rax
    retfq

bits 32
leave_long_mode:
    mov eax, SEL_DATA
    load_data_segments ax
    lea esp, [ebp + OFFSET(switch_stack)]
    mov eax, cr0
    and eax, ~CR0_PG
    mov cr0, eax
    mov ecx, IA32_EFER
    rdmsr
    and eax, ~EFER_LME
    wrmsr
    ltr [ebp + OFFSET(saved_tr)]
    lidt [ebp + OFFSET(idtr)]
    mov eax, [ebp + OFFSET(saved_cr3)]
    mov cr3, eax
    mov eax, [ebp + OFFSET(saved_cr0)]
    test al, CR0_PE
    jz .real
    mov cr0, eax
    call_hook after_entering
    mov esp, [ebp + OFFSET(saved_esp)]
    pop_registers_and_return
.real:
    jmp SEL_CODE16:OFFSET(leave_protected_mode)

bits 16
leave_protected_mode:
    mov dx, SEL_DATA16
    load_data_segments dx
    mov esp, OFFSET(switch_stack)
    shr ebp, 4
    push bp
    push OFFSET(.real)
    mov cr0, eax
    retf
.real:
    mov ss, [cs:OFFSET(saved_ss)]
    mov esp, [cs:OFFSET(saved_esp)]
    pop_registers_and_return

    align 8, int3
global trap_stubs16
trap_stubs16:
    stubs trap16

trap16:
    push_registers
    mov esi, esp
    mov di, ss
    xor ebp, ebp
    mov bp, cs
    mov ss, bp
    mov esp, OFFSET(switch_stack)
    shl ebp, 4
    lea eax, [ebp + OFFSET(enter_long_mode)]
    push dword SEL_CODE32
    push eax
    mov eax, cr0
    or al, CR0_PE
    mov cr0, eax
    o32 retf

bits 32
    align 8, int3
global trap_stubs32
trap_stubs32:
    stubs trap32

trap32:
    push_registers
    mov esi, esp
    mov edi, ss
    call .here
.here:
    pop ebp
    sub ebp, OFFSET(.here)

; ESI and EDI hold the stack pointer and segment of the pushed registers.
enter_long_mode:
    mov eax, SEL_DATA
    load_data_segments ax
    lea esp, [ebp + OFFSET(switch_stack)]
    push RFLAGS_FIXED
    popfd
    call_hook before_leaving
    mov [ebp + OFFSET(saved_esp)], esi
    mov [ebp + OFFSET(saved_ss)], edi
    str [ebp + OFFSET(saved_tr)]
    mov eax, cr3
    mov [ebp + OFFSET(saved_cr3)], eax
    mov ebx, cr0
    mov [ebp + OFFSET(saved_cr0)], ebx
    and ebx, ~CR0_PG
    mov cr0, ebx
    mov eax, [ebp + OFFSET(long_cr3)]
    mov cr3, eax
    mov ecx, IA32_EFER
    rdmsr
    or eax, EFER_LME
    wrmsr
    lea eax, [ebp + OFFSET(.long)]
    push SEL_CODE64
    push eax
    or ebx, CR0_PG
    mov cr0, ebx
    retf

bits 64
.long:
    mov ebp, ebp
    mov rsp, [rbp + OFFSET(long_rsp)]
    lidt [rbp + OFFSET(long_idtr)]
    pop r15
    pop r14
    pop r13
    pop r12
    pop rbp
    pop rbx
    ret

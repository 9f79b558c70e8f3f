; VM entry and the return from a VM exit.

%include "arch/constants.inc"

HOST_RSP equ 0x6c14                     ; its encoding, as in fields.def
REGISTERS equ 16

%macro each_register 1
%assign slot 0
%rep REGISTERS
%if slot != 4 && slot != 7
    %1 slot
%endif
%assign slot slot + 1
%endrep
%endmacro

%use altreg

%macro load 1
    mov r%1, [rdi + 8 * %1]
%endmacro

%macro store 1
    mov [rdi + 8 * %1], r%1
%endmacro

bits 64
section .text

; u64 vmx_transition(struct guest_registers *registers, bool resume)
; Returns the flags that a failed instruction left, or 0 after a VM exit.
global vmx_transition
vmx_transition:
    push rbx
    push rbp
    push r12
    push r13
    push r14
    push r15
    sub rsp, 32
    sgdt [rsp]
    sidt [rsp + 16]
    push rdi
    mov eax, HOST_RSP
    vmwrite rax, rsp
    test sil, sil
    each_register load
    mov rdi, [rdi + 8 * 7]
    jnz .resume
    vmlaunch
    jmp .failed
.resume:
    vmresume
.failed:
    pushfq
    pop rax
    jmp return

; HOST_RIP. The exit has set both table limits to 64 KiB, and a test may have moved the bases.
global vmx_exit_point
vmx_exit_point:
    lgdt [rsp + 8]
    lidt [rsp + 24]
    xchg rdi, [rsp]
    each_register store
    mov rax, [rsp]
    mov [rdi + 8 * 7], rax
    xor eax, eax
return:
    add rsp, 40
    pop r15
    pop r14
    pop r13
    pop r12
    pop rbp
    pop rbx
    ret

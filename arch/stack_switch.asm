; The functions of stacks.h that move the stack pointer.

%include "arch/constants.inc"

bits 64
section .text

global stack_call
stack_call:
    push rbp
    mov rbp, rsp
    mov rsp, rsi
    call rdi
    leave
    ret

global checkpoint_save
checkpoint_save:
    pop rdx
    mov [rdi], rdx
%assign slot 1
%macro save 1-*
%rep %0
    mov [rdi + 8 * slot], %1
%assign slot slot + 1
%rotate 1
%endrep
%endmacro
    save rsp, rbx, rbp, r12, r13, r14, r15
    xor eax, eax
    jmp rdx

global checkpoint_resume
checkpoint_resume:
%assign slot 1
%macro restore 1-*
%rep %0
    mov %1, [rdi + 8 * slot]
%assign slot slot + 1
%rotate 1
%endrep
%endmacro
    restore rsp, rbx, rbp, r12, r13, r14, r15
    mov eax, 1
    jmp [rdi]

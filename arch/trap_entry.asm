; Entry to and return from traps in IA-32e mode. The pushes build a struct trap_frame.

%include "arch/constants.inc"

HAS_ERROR_CODE equ 1 << 8 | 11111b << 10 | 1 << 17 | 1 << 21

%macro push_each 1-*
%rep %0
    push %1
%rotate 1
%endrep
%endmacro

%macro pop_each 1-*
%rep %0
%rotate -1
    pop %1
%endrep
%endmacro

%define GENERAL_REGISTERS rax, rcx, rdx, rbx, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15

extern mode_trap

bits 64
section .text

align 16
global trap_stubs64
trap_stubs64:
%assign vector 0
%rep VECTOR_COUNT
%if vector >= 32 || !(HAS_ERROR_CODE >> vector & 1)
    push 0
%endif
    push vector
    jmp trap_common
    align 16, int3
%assign vector vector + 1
%endrep

trap_common:
    push_each GENERAL_REGISTERS
    mov eax, ds
    push rax
    mov eax, es
    push rax
    cld
    mov rdi, rsp
    call mode_trap
    add rsp, 16
trap_return:
    pop_each GENERAL_REGISTERS
    add rsp, 16
    iretq

; _Noreturn void trap_frame_enter(const struct trap_frame *frame)
global trap_frame_enter
trap_frame_enter:
    mov es, [rdi]
    mov ds, [rdi + 8]
    lea rsp, [rdi + 16]
    jmp trap_return

; See segments.h.
global reload_code_and_stack
reload_code_and_stack:
    push RFLAGS_FIXED
    popfq
    pop rdx
    mov rax, rsp
    push_each SEL_DATA, rax, RFLAGS_FIXED, SEL_CODE64, rdx
    iretq

; Where a C function returns to under mode_call().
global mode_call_return
mode_call_return:
    int VECTOR_LEAVE

; Where a start-up IPI sends the second processor: from real mode straight to 64-bit mode.

%include "arch/constants.inc"

%define OFFSET(label) ((label) - smp_start)

extern smp_arrive

section .low.start progbits alloc exec nowrite align=4096

bits 16
global smp_start
smp_start:
    o32 lgdt [cs:OFFSET(gdtr)]
    mov ebx, [cs:OFFSET(stack)]
    mov eax, CR4_PAE
    mov cr4, eax
    mov eax, [cs:OFFSET(root)]
    mov cr3, eax
    mov ecx, IA32_EFER
    mov eax, EFER_LME
    xor edx, edx
    wrmsr
    mov eax, CR0_PE | CR0_PG
    mov cr0, eax
    jmp dword SEL_CODE64:in_long_mode

; struct start_state in smp.c
global smp_start_state
smp_start_state:
stack: dq 0
root: dd 0
gdtr: times 10 db 0

bits 64
section .text
in_long_mode:
    mov eax, SEL_DATA
    mov ss, eax
    mov esp, ebx
    call smp_arrive

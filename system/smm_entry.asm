; The way from an SMI to C, and back (system/smm.h).

%include "arch/constants.inc"

CR4_OSFXSR equ 1 << 9

struc visit
    .selectors: resw 6
    .eflags: resd 1
    .cr0: resd 1
    .cr4: resd 1
    .dr7: resd 1
    .efer: resd 1
    .first_word: resd 1
    .root: resd 1
    .stack: resd 1
    .self: resd 1
    .small_stack: resw 1
endstruc

extern smm_arrive

; This is copied to SMBASE + 8000H, and its two operands are filled in. It changes no flag.
section .rodata
bits 16
global smm_stub, smm_stub_visit, smm_stub_target, smm_stub_end
smm_stub:
    mov eax, [cs:0x8000]
    mov ebx, 0
smm_stub_visit equ $ - 4
    mov [ebx + visit.first_word], eax
    mov [ebx + visit.selectors], cs
    jmp 0:0
smm_stub_target equ $ - 4
smm_stub_end:

section .low progbits alloc exec nowrite align=16
global smm_low, smm_low_gdtr
smm_low:
    mov [ebx + visit.selectors + 2], ss
    mov [ebx + visit.selectors + 4], ds
    mov [ebx + visit.selectors + 6], es
    mov [ebx + visit.selectors + 8], fs
    mov [ebx + visit.selectors + 10], gs
    mov ax, cs
    mov ss, ax
    mov sp, [ebx + visit.small_stack]
    pushfd
    pop dword [ebx + visit.eflags]
    mov eax, cr0
    mov [ebx + visit.cr0], eax
    mov eax, cr4
    mov [ebx + visit.cr4], eax
    mov eax, dr7
    mov [ebx + visit.dr7], eax
    mov ecx, IA32_EFER
    rdmsr
    mov [ebx + visit.efer], eax

    or eax, EFER_LME
    wrmsr
    call .here
.here:
    pop si
    o32 lgdt [cs:si + smm_low_gdtr - .here]
    mov eax, CR4_PAE | CR4_OSFXSR
    mov cr4, eax
    mov eax, [ebx + visit.root]
    mov cr3, eax
    mov esi, [ebx + visit.stack]
    mov edi, [ebx + visit.self]
    mov eax, cr0
    or eax, CR0_PE | CR0_PG
    mov cr0, eax
    jmp dword SEL_CODE64:in_long_mode
smm_low_gdtr:
    times 10 db 0

bits 64
section .text
in_long_mode:
    mov eax, SEL_DATA
    mov ss, eax
    mov ds, eax
    mov es, eax
    mov esp, esi
    mov edi, edi
    cld
    call smm_arrive
    rsm

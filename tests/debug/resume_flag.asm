; One fault of each class, each at the label NAME_fault, and code that shows RF.

%include "kernel/snippet.inc"

X87_ZERO_DIVIDE_UNMASKED equ 0x037b
MXCSR_ZERO_DIVIDE_UNMASKED equ 0x1d80

%macro FAULTING 2+
    SNIPPET %1
    MARK %1_fault
    %2
    ENDS
%endmacro

%macro both_widths 0
FAULTING raise_de, div ecx
FAULTING raise_ud, ud2
FAULTING raise_nm, fnop
FAULTING raise_np, mov es, ecx
FAULTING raise_ss, mov ss, ecx
FAULTING raise_gp, mov ss, ecx
FAULTING raise_pf, mov eax, [xSI]
FAULTING raise_ac, mov eax, [xBX + 1]

SNIPPET raise_mf
    mov word [xBX], X87_ZERO_DIVIDE_UNMASKED
    fldcw [xBX]
    fld1
    fldz
    fdivp
MARK raise_mf_fault
    fwait
ENDS

SNIPPET raise_xm
    mov dword [xBX], MXCSR_ZERO_DIVIDE_UNMASKED
    ldmxcsr [xBX]
    cvtsi2ss xmm0, ebx
    xorps xmm1, xmm1
MARK raise_xm_fault
    divss xmm0, xmm1
ENDS

SNIPPET rf_pushf
    pushf
    pop xAX
ENDS
%endmacro
ASSEMBLE both_widths, 64, 32

%macro only_32 0
FAULTING raise_br, bound ebx, [ebx]
FAULTING raise_ts, jmp far [ebx]
%endmacro
ASSEMBLE only_32, 32

%macro only_16 0
ONE op_iretd, iretd
%endmacro
ASSEMBLE only_16, 16

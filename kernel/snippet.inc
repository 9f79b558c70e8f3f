; Snippets: short pieces of code that tests run in any mode (kernel/snippet.h).
;
;   %macro snippets 0
;   SNIPPET store               ; the label `store`
;       mov [xBX], al
;   MARK after_store
;       nop
;   ENDS                        ; the label `store_end`, and the way back
;   %endmacro
;   ASSEMBLE snippets, 64, 32, 16
;
; xAX and its like are the registers of the width being assembled. A snippet that runs with paging
; off, or in a code segment with a base, must not use its own absolute addresses.

%include "arch/constants.inc"

%macro use_width 1
%assign WIDTH %1
%if WIDTH == 16
    section .low progbits alloc exec nowrite align=16
%else
    section .text
%endif
    bits WIDTH
%if WIDTH == 64
    %define xAX rax
    %define xBX rbx
    %define xCX rcx
    %define xDX rdx
    %define xSI rsi
    %define xDI rdi
    %define xBP rbp
    %define xSP rsp
    %define xIRET iretq
%elif WIDTH == 32
    %define xAX eax
    %define xBX ebx
    %define xCX ecx
    %define xDX edx
    %define xSI esi
    %define xDI edi
    %define xBP ebp
    %define xSP esp
    %define xIRET iretd
%else
    %define xAX ax
    %define xBX bx
    %define xCX cx
    %define xDX dx
    %define xSI si
    %define xDI di
    %define xBP bp
    %define xSP sp
    %define xIRET iretw
%endif
; The operands of MOV to and from control and debug registers, which are never 16 bits wide.
%if WIDTH == 64
    %define wAX rax
    %define wDX rdx
%else
    %define wAX eax
    %define wDX edx
%endif
%endmacro

%macro ASSEMBLE 2-4
%assign FIRST_WIDTH %2
%xdefine %%body %1
%assign WIDTHS 0
%rep %0 - 1
%rotate 1
%assign WIDTHS WIDTHS | %1
%endrep
%rotate 1
%rep %0 - 1
%rotate 1
    use_width %1
    %%body
%endrep
%endmacro

; The address of a label's copy for the width being assembled.
%define ADDRESS(name) name %+ .w %+ WIDTH

%macro address_if_assembled 2
%if WIDTHS & %2
    dd %1.w%2
%else
    dd 0
%endif
%endmacro

; Names this place, and makes the struct label through which C finds it.
%macro MARK 1
%if WIDTH == FIRST_WIDTH
    [section .rodata]
%defstr %%text %1
%%name:
    db %%text, 0
    [section .labels progbits alloc noexec nowrite align=8]
    global %1
%1:
    address_if_assembled %1, 16
    address_if_assembled %1, 32
    address_if_assembled %1, 64
    dd 0
    dq %%name
    __SECT__
%endif
ADDRESS(%1):
%endmacro

%macro SNIPPET 1
%xdefine SNIPPET_END %1_end
    align 16, int3
    MARK %1
%endmacro

%macro ENDS 0
    MARK SNIPPET_END
    int VECTOR_LEAVE
%endmacro

; A snippet of one instruction, then the label NAME_after and a NOP. A trap that comes late shows
; as one at NAME_end.
%macro ONE 2+
    SNIPPET %1
    %2
    MARK %1_after
    nop
    ENDS
%endmacro

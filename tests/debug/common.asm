; Snippets that several topics of the debug suite use. xBX points at the probe's data.

%include "kernel/snippet.inc"

%macro every_width 0
ONE op_nop, nop
ONE op_ud2, ud2
ONE op_hlt, hlt
ONE op_int3, int3
ONE op_int1, int1
ONE op_int_n, int VECTOR_SOFTWARE
ONE op_popf, popf
ONE op_iret, xIRET
ONE op_jump_to, jmp xSI

ONE load1, mov al, [xBX]
ONE load2, mov ax, [xBX]
ONE load4, mov eax, [xBX]
ONE store1, mov [xBX], al
ONE store2, mov [xBX], ax
ONE store4, mov [xBX], eax
; A single 8-byte access in any mode.
ONE load8, movq xmm0, [xBX]
ONE store8, movq [xBX], xmm0

ONE in1, in al, dx
ONE in2, in ax, dx
ONE in4, in eax, dx
ONE out1, out dx, al

%assign number 0
%rep 8
ONE from_dr%[number], mov wAX, dr%[number]
ONE to_dr%[number], mov dr%[number], wAX
%assign number number + 1
%endrep

; xAX counts the instructions that have run.
SNIPPET count
    inc xAX
MARK count_second
    inc xAX
MARK count_third
    inc xAX
ENDS
%endmacro
ASSEMBLE every_width, 64, 32, 16

%macro narrow 0
ONE op_into, into
%endmacro
ASSEMBLE narrow, 32, 16

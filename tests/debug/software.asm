; The two-byte forms of the debug interrupts.

%include "kernel/snippet.inc"

%macro every_width 0
ONE op_int_1, db 0xcd, 1
ONE op_int_3, db 0xcd, 3
%endmacro
ASSEMBLE every_width, 64, 32, 16

%macro only_64 0
ONE into_byte, db 0xce
ONE int3_prefixed, db 0x2e, 0x48, 0xcc
%endmacro
ASSEMBLE only_64, 64

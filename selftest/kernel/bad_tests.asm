; Code for bad_tests.c.

%include "kernel/snippet.inc"

%macro every_width 0
SNIPPET bad_halt
    hlt
    jmp ADDRESS(bad_halt)
ENDS

SNIPPET bad_spin
    jmp ADDRESS(bad_spin)
ENDS
%endmacro
ASSEMBLE every_width, 64, 32, 16

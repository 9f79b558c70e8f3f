; RDMSR and WRMSR, for any mode.

%include "kernel/snippet.inc"

%macro snippets 0
SNIPPET msr_read
    rdmsr
ENDS

SNIPPET msr_write
    wrmsr
ENDS
%endmacro
ASSEMBLE snippets, 64, 32, 16

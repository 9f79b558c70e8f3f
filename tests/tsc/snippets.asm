; The instructions that read the time-stamp counter.

%include "kernel/snippet.inc"

%macro snippets 0
SNIPPET do_rdtsc
    rdtsc
ENDS

SNIPPET do_rdtscp
    rdtscp
ENDS
%endmacro
ASSEMBLE snippets, 64, 32, 16

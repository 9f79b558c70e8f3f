; Snippets for guests. CPUID ends each, because it causes an exit in every mode.

%include "kernel/snippet.inc"

; Names the place NAME_after, and ends the snippet there.
%macro GUEST_ENDS 1
    MARK %1_after
    cpuid
    ENDS
%endmacro

; A snippet of one instruction.
%macro GUEST 2+
    SNIPPET %1
    %2
    GUEST_ENDS %1
%endmacro

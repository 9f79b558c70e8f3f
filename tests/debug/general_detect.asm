; Accesses to debug registers, after other things have happened.

%include "kernel/snippet.inc"

%macro only_64 0
SNIPPET gd_arming
    mov dr7, rax
MARK gd_arming_first
    mov rdx, dr0
    mov rdx, dr1
ENDS

SNIPPET gd_late
    mov rax, cr0
    int3
MARK gd_late_access
    mov rax, dr0
ENDS
%endmacro
ASSEMBLE only_64, 64

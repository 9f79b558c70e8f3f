; The first guest.

%include "kernel/snippet.inc"

%macro only_64 0
SNIPPET first_guest
    inc rbx
MARK first_guest_cpuid
    cpuid
    inc rbx
MARK first_guest_vmcall
    vmcall
ENDS
%endmacro
ASSEMBLE only_64, 64

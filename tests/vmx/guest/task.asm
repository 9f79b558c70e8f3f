; For task.c. The far pointer at EBX names the new task.

%include "tests/vmx/guest/guest.inc"

%macro only_32 0
GUEST guest_far_jump, jmp far [ebx]
GUEST guest_far_call, call far [ebx]
%endmacro
ASSEMBLE only_32, 32

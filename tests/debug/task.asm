; Task switches. The far pointer at EBX names the new task.

%include "kernel/snippet.inc"

%macro only_32 0
ONE task_jump, jmp far [ebx]
ONE task_call, call far [ebx]
ONE task_return, iretd
%endmacro
ASSEMBLE only_32, 32

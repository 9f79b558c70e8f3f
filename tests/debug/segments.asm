; Stores through the segments that keep a base in 64-bit mode.

%include "kernel/snippet.inc"

%macro only_64 0
ONE store_fs, mov [fs:rbx], al
ONE store_gs, mov [gs:rbx], al
%endmacro
ASSEMBLE only_64, 64

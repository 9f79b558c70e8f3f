; The entry of a 32-bit host.

%include "kernel/snippet.inc"

%macro only_32 0
ONE sandbox_launch_32, vmlaunch
%endmacro
ASSEMBLE only_32, 32

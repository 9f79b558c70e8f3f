; Both ends of the fast system calls.

%include "kernel/snippet.inc"

%macro both_widths 0
ONE landing, nop
%endmacro
ASSEMBLE both_widths, 64, 32

%macro only_64 0
ONE op_syscall, syscall
ONE op_sysret, o64 sysret
%endmacro
ASSEMBLE only_64, 64

%macro only_32 0
ONE op_sysenter, sysenter
ONE op_sysexit, sysexit
%endmacro
ASSEMBLE only_32, 32

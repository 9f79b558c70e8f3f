; Code that an SMI interrupts.

%include "kernel/snippet.inc"

PORT_SMI_COMMAND equ 0xb2

%macro snippets 0
; It waits a while for the byte at xBX to be set, and changes only xCX and the status flags.
SNIPPET smi_by_port
    out PORT_SMI_COMMAND, al
MARK smi_after_port
    pause
    cmp byte [xBX], 0
    loope ADDRESS(smi_after_port)
MARK smi_wait_over
ENDS

SNIPPET do_rsm
    rsm
ENDS
%endmacro
ASSEMBLE snippets, 64, 32, 16

%macro in_64_bits 0
SNIPPET smi_detour
    mov edi, 1
ENDS

SNIPPET smi_halt
    sti
    hlt
MARK smi_after_halt
    cli
ENDS
%endmacro
ASSEMBLE in_64_bits, 64

; Code of known length for counters to count.

%include "arch/constants.inc"

bits 64
section .text

; void spin(u64 turns): two instructions for each turn, and a return.
global spin
spin:
    dec rdi
    jnz spin
    ret

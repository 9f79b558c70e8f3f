; Code for instruction breakpoints to sit on.

%include "kernel/snippet.inc"

%macro every_width 0
SNIPPET prefixed
    nop
MARK prefixed_first
    db 0x3e, 0x2e
    mov al, 0x90
ENDS

SNIPPET looping
    mov xCX, 3
MARK looping_body
    inc xAX
    loop ADDRESS(looping_body)
ENDS

SNIPPET branching
    jmp ADDRESS(branching_landed)
MARK branching_skipped
    nop
MARK branching_callee
    ret
MARK branching_landed
    call ADDRESS(branching_callee)
MARK branching_returned
    nop
ENDS

; Only ever runs in a code segment that ends after its first byte.
ONE at_limit, nop

SNIPPET arming
    mov dr7, wAX
MARK arming_next
    nop
    mov dr7, wDX
MARK arming_last
    nop
ENDS
%endmacro
ASSEMBLE every_width, 64, 32, 16

; A load and then a store, of the byte that xBX points at.

%include "kernel/snippet.inc"

%macro snippets 0
SNIPPET load_then_store
    mov al, [xBX]
MARK after_the_load
    mov [xBX], cl
MARK after_the_store
    nop
ENDS
%endmacro
ASSEMBLE snippets, 64, 32, 16

; For emulation.c.

%include "tests/vmx/guest/guest.inc"

%macro only_64 0
SNIPPET guest_stepped_cpuid
    cpuid
MARK guest_stepped_cpuid_next
    nop
GUEST_ENDS guest_stepped_cpuid

; Watches the byte at RBX with the DR7 in RDX, and stores to it and to the byte at RSI.
SNIPPET guest_debugger
    mov dr0, rbx
    mov dr7, rdx
    mov rdi, dr0
    mov [rbx], al
MARK guest_debugger_stored
    nop
GUEST_ENDS guest_debugger

; Its handler for #DB.
SNIPPET guest_debugger_handler
    mov rcx, dr6
    mov [rsi], al
MARK guest_debugger_handler_stored
    nop
GUEST_ENDS guest_debugger_handler
%endmacro
ASSEMBLE only_64, 64

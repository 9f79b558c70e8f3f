; Branches with plain instructions around them.

%include "kernel/snippet.inc"

; Name, and a branch that reaches NAME_after. RSI holds that address.
%macro BRANCH 2+
    SNIPPET %1
    nop
    %2
    ud2
    MARK %1_after
    nop
    ENDS
%endmacro

%macro only_64 0
BRANCH btf_jump, jmp ADDRESS(btf_jump_after)
BRANCH btf_conditional, jnz ADDRESS(btf_conditional_after)
BRANCH btf_loop, loop ADDRESS(btf_loop_after)
BRANCH btf_indirect, jmp rsi
BRANCH btf_call, call ADDRESS(btf_call_after)
BRANCH btf_return, ret

SNIPPET btf_chain
    jz ADDRESS(btf_chain_end)
    nop
    jmp ADDRESS(btf_chain_first)
    ud2
MARK btf_chain_first
    nop
MARK btf_chain_branch
    jmp ADDRESS(btf_chain_end)
    ud2
ENDS
%endmacro
ASSEMBLE only_64, 64

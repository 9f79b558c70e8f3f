; Instructions that reach memory in different ways, or only seem to. RBX, RSI and RDI all point
; at the watched bytes.

%include "kernel/snippet.inc"

%macro only_64 0
ONE via_add, add dword [rbx], 0
ONE via_compare, cmp dword [rbx], 0
ONE via_exchange, xchg [rbx], eax
ONE via_locked, lock inc dword [rbx]
ONE via_failed_cmpxchg, cmpxchg [rbx], ecx
ONE via_bit_offset, bts [rbx - 8], edx
ONE via_untaken_cmov, cmovz eax, [rbx]
ONE via_sse_load, movups xmm0, [rbx - 12]
ONE via_sse_store, movups [rbx - 12], xmm0
ONE via_nontemporal, movnti [rbx], eax
ONE via_x87_load, fild dword [rbx]
ONE via_x87_store, fnstcw [rbx]
ONE via_sgdt, sgdt [rbx]
ONE via_stos, stosb
ONE via_scas, scasb
ONE via_xlat, xlatb
ONE via_lea, lea rax, [rbx]
ONE via_long_nop, nop dword [rbx]

ONE via_push, push rax
ONE via_pop, pop rax

SNIPPET via_call
    call ADDRESS(via_call_after)
    ud2
MARK via_call_after
    nop
ENDS

SNIPPET via_return
    ret
    ud2
MARK via_return_after
    nop
ENDS

ONE op_movs, movsd
%endmacro
ASSEMBLE only_64, 64

; For exceptions.c, debug.c and saved.c. A label that ends in _at is where the exception comes.

%include "tests/vmx/guest/guest.inc"

%macro every_width 0
GUEST guest_x87, fnop
GUEST guest_load_ds, mov ds, dx
GUEST guest_int_6, int 6

SNIPPET guest_x87_error
    fninit
    fldcw [xBX]
    fld1
    fldz
    fdivp
MARK guest_x87_error_at
    fwait
GUEST_ENDS guest_x87_error

SNIPPET guest_simd_error
    ldmxcsr [xBX]
    xorps xmm0, xmm0
MARK guest_simd_error_at
    divss xmm0, xmm0
GUEST_ENDS guest_simd_error

SNIPPET guest_swap_dr7
    mov wAX, dr7
    mov dr7, wDX
GUEST_ENDS guest_swap_dr7

GUEST guest_mov_ss_memory, mov ss, [xBX]
%endmacro
ASSEMBLE every_width, 64, 32, 16

%macro not_64 0
GUEST guest_into, into
GUEST guest_bound, bound xSP, [xBX]
%endmacro
ASSEMBLE not_64, 32, 16

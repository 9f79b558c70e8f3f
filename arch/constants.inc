; The assembler's copy of the constants in bits.h, fault.h, msr.h, paging.h and segments.h.

RFLAGS_FIXED equ 1 << 1
RFLAGS_TF equ 1 << 8
RFLAGS_IF equ 1 << 9
RFLAGS_RF equ 1 << 16
RFLAGS_ID equ 1 << 21

CR0_PE equ 1 << 0
CR0_PG equ 1 << 31
CR4_PAE equ 1 << 5
CR4_PCIDE equ 1 << 17

IA32_EFER equ 0xc0000080
EFER_LME equ 1 << 8

PTE_PRESENT equ 1 << 0
PTE_WRITABLE equ 1 << 1
PTE_LARGE equ 1 << 7
PAGE_SIZE equ 4096
DIRECT_MAP equ 0xffff800000000000

SEL_CODE64 equ 0x08
SEL_DATA equ 0x10
SEL_CODE32 equ 0x30
SEL_CODE16 equ 0x38
SEL_DATA16 equ 0x40

VECTOR_SOFTWARE equ 0x40
VECTOR_LEAVE equ 0x41
VECTOR_COUNT equ 256

%ifidn __OUTPUT_FORMAT__, elf64
section .note.GNU-stack noalloc noexec nowrite progbits
%endif

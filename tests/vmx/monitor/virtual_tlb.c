/*
 * A virtual TLB (27.3.5) for one page table. The guest edits a table that the processor never sees,
 * and the monitor fills the active one from it at each page fault.
 */
#include "kernel/memory.h"
#include "tests/vmx/guest/own_tables.h"
#include "vmx/emulate.h"

#define MOST_EXITS 32
#define PAGES 2

/* The guest's entries hold page numbers of its own, which index `memory`. */
static struct {
    volatile u64 table[PAGES];
    u8 *memory[PAGES];
    u64 cr3; /* of the guest, which only the monitor ever sees */
    u64 seen[8];
} machine;

static u64 peek(unsigned page)
{
    return *(volatile u8 *)(OWN_LINEAR + page * PAGE_SIZE + MARK_AT);
}

static fault_t poke(unsigned page, u8 value)
{
    GUARD(fault);

    __asm__ volatile(GUARDED("movb %2, (%1)")
                     : "+r"(fault)
                     : "r"(OWN_LINEAR + page * PAGE_SIZE + MARK_AT), "q"(value)
                     : "memory");
    return fault;
}

static void guest_system(void)
{
    u64 *seen = machine.seen;

    machine.table[0] = 0 * PAGE_SIZE | PTE_PRESENT | PTE_WRITABLE;
    machine.table[1] = 1 * PAGE_SIZE | PTE_PRESENT;
    *seen++ = peek(0);
    *seen++ = machine.table[0];
    *seen++ = poke(0, 7);
    *seen++ = machine.table[0];
    *seen++ = poke(1, 8);

    machine.table[0] = 1 * PAGE_SIZE | PTE_PRESENT;
    __asm__ volatile("invlpg (%0)" : : "r"(OWN_LINEAR) : "memory");
    *seen++ = peek(0);

    *seen++ = peek(1);
    machine.table[1] = 0 * PAGE_SIZE | PTE_PRESENT;
    write_cr3(machine.cr3);
    *seen++ = peek(1);
}

static void answer_page_fault(u64 *active)
{
    u64 address = vmread(EXIT_QUALIFICATION);
    u64 page = (address - OWN_LINEAR) / PAGE_SIZE;
    bool write = vmread(EXIT_ERROR_CODE) & PF_WRITE;
    u64 entry;

    REQUIRE(CHECK_BITS(vmread(EXIT_EVENT), EVENT_VECTOR, VECTOR_PF, "the exception"));
    REQUIRE(CHECK_RANGE(page, 0, PAGES - 1, "the page of the fault"));
    entry = machine.table[page];
    if (write && !(entry & PTE_WRITABLE)) {
        write_cr2(address);
        emulate_exception(FAULT(VECTOR_PF, PF_PRESENT | PF_WRITE));
        return;
    }
    entry |= PTE_ACCESSED | (write ? PTE_DIRTY : 0);
    machine.table[page] = entry;
    /* A clean page stays read-only, so that its first write comes here too. */
    active[page] = physical_of(machine.memory[entry / PAGE_SIZE]) | PTE_PRESENT |
                   (entry & PTE_DIRTY ? PTE_WRITABLE : 0);
}

TEST(vmx, emulate, virtual_tlb, "27.3.5",
     "page faults fill a virtual TLB and set the guest's flags; INVLPG and MOV to CR3 empty it",
     NEEDS(NEED_CONTROL(INVLPG_EXITING), NEED_CONTROL(CR3_LOAD_EXITING)))
{
    const u64 used = PTE_PRESENT | PTE_WRITABLE | PTE_ACCESSED;
    const u64 expected[] = {
        1, used, NO_FAULT, used | PTE_DIRTY, FAULT(VECTOR_PF, PF_PRESENT | PF_WRITE), 2, 2, 7};
    struct guest *guest = guest_new();
    struct own_tables own = own_tables_new(NULL);
    u64 *active = own.entry[0];
    unsigned exits = 0;

    machine = (__typeof__(machine)){.memory = {marked_page(1), marked_page(2)}, .cr3 = PAGE_SIZE};
    active[0] = 0;
    guest_call(guest, guest_system);
    vmwrite(GUEST_CR3, physical_of(own.table[PAGING_LEVELS - 1]));
    vmwrite(GUEST_IDTR_BASE, read_idtr().base);
    guest_control(CTL_INVLPG_EXITING, true);
    guest_control(CTL_CR3_LOAD_EXITING, true);
    for (ENTER(guest); vmread(EXIT_REASON) != REASON_CPUID && exits < MOST_EXITS; ENTER(guest)) {
        exits++;
        if (vmread(EXIT_REASON) == REASON_EXCEPTION_OR_NMI) {
            answer_page_fault(active);
            continue;
        }
        if (vmread(EXIT_REASON) == REASON_INVLPG)
            active[(vmread(EXIT_QUALIFICATION) - OWN_LINEAR) / PAGE_SIZE % PAGES] = 0;
        else if (CHECK_REASON(REASON_CR_ACCESS))
            memset(active, 0, PAGES * sizeof(*active));
        emulate_completion();
    }
    CHECK_EQ(exits, 8, "exits");
    for (size_t i = 0; i < COUNT_OF(expected); i++)
        CHECK_HEX(machine.seen[i], expected[i], "observation %zu of the guest", i + 1);
}

/* Page permissions in a guest, under each way of getting rid of stale translations (24.3). */
#include "arch/cpu.h"
#include "tests/vmx/guest/own_tables.h"
#include "vmx/ept.h"

#define RESERVED_BIT BIT(51)

enum flushing {
    BY_TRANSITION,
    BY_INVVPID,
    BY_NEW_VPID
};

struct trial {
    struct guest *guest;
    struct own_tables own;
    enum flushing flushing;
    u64 vpid;
    unsigned level;
    u64 flags; /* of the entry at that level; the other entries are open */
    enum mode mode;
    bool strict; /* CR0.WP, and SMEP and SMAP where they exist */
};

static u64 strict_cr4(void)
{
    return (cpu_has(CPU_SMEP) ? CR4_SMEP : 0) | (cpu_has(CPU_SMAP) ? CR4_SMAP : 0);
}

static bool is_allowed(const struct trial *it, u64 access)
{
    bool user = mode_info[it->mode].ring;
    u64 guard = access == EPT_EXECUTE ? CR4_SMEP : CR4_SMAP;

    if (!(it->flags & PTE_PRESENT) || it->flags & RESERVED_BIT)
        return false;
    if (it->flags & PTE_USER ? !user && it->strict && strict_cr4() & guard : user)
        return false;
    if (access == EPT_WRITE)
        return it->flags & PTE_WRITABLE || (!user && !it->strict);
    return access == EPT_READ || !(it->flags & PTE_NO_EXECUTE);
}

static u32 error_code(const struct trial *it, u64 access)
{
    bool tells_fetches = cpu_has(CPU_NX) || (it->strict && cpu_has(CPU_SMEP));

    return (it->flags & PTE_PRESENT ? PF_PRESENT : 0) | (access == EPT_WRITE ? PF_WRITE : 0) |
           (mode_info[it->mode].ring ? PF_USER : 0) | (it->flags & RESERVED_BIT ? PF_RESERVED : 0) |
           (access == EPT_EXECUTE && tells_fetches ? PF_FETCH : 0);
}

static void flush(struct trial *it)
{
    if (it->flushing == BY_NEW_VPID)
        vmwrite(VPID, ++it->vpid);
    if (it->flushing == BY_INVVPID)
        vmx_insist(invvpid(INVVPID_ALL, 0, 0), "INVVPID");
}

static void try_access(struct trial *it, u64 access)
{
    u64 *root = it->own.table[PAGING_LEVELS - 1];
    u64 address = OWN_LINEAR + offset_for(access);

    check_context("level %u has %#lx, ring %u, strict %u, access %lu", it->level + 1, it->flags,
                  mode_info[it->mode].ring, it->strict, access);
    for (unsigned level = 0; level < PAGING_LEVELS; level++)
        *it->own.entry[level] = (*it->own.entry[level] & PTE_ADDRESS & ~RESERVED_BIT) |
                                (level == it->level ? it->flags : PTE_OPEN);
    /* The kernel's code is open to ring 3, which SMEP would hold against ring 0. */
    root[0] = with_field(root[0], PTE_USER, mode_info[it->mode].ring != 0);
    flush(it);
    guest_goto(it->guest, code_for(access));
    it->guest->registers.rbx = address;
    if (!is_allowed(it, access))
        EXPECT_EXIT(it->guest, .event = guest_exception(it->guest, VECTOR_PF),
                    .error_code = error_code(it, access), .qualification = address);
    else if (EXPECT_END(it->guest, NULL))
        CHECK_BITS(*it->own.entry[0], PTE_ACCESSED | PTE_DIRTY,
                   PTE_ACCESSED | (access == EPT_WRITE ? PTE_DIRTY : 0), "the page's entry");
}

/* The open entry comes between the others, so that a stale translation would let them pass. */
static void sweep_flags(struct trial *it)
{
    static const u64 flags[] = {PTE_OPEN & ~PTE_PRESENT,   PTE_OPEN & ~PTE_WRITABLE,
                                PTE_OPEN & ~PTE_USER,      PTE_PRESENT,
                                PTE_OPEN | PTE_NO_EXECUTE, PTE_OPEN | RESERVED_BIT};

    for (size_t i = 0; i < COUNT_OF(flags); i++) {
        if ((flags[i] & PTE_NO_EXECUTE && !cpu_has(CPU_NX)) ||
            flags[i] & RESERVED_BIT & low_bits(this_cpu.physical_bits))
            continue;
        for (u64 access = EPT_READ; access <= EPT_EXECUTE; access <<= 1) {
            it->flags = PTE_OPEN;
            try_access(it, access);
            it->flags = flags[i];
            try_access(it, access);
        }
    }
}

TEST_FUNCTION(run_matrix)
{
    struct trial it = {guest_new(), own_tables_new(marked_page(0)), *(const enum flushing *)row,
                       .vpid = 1};

    if (it.flushing != BY_TRANSITION) {
        guest_control(CTL_VPID, true);
        vmwrite(VPID, it.vpid);
        vmx_insist(invvpid(INVVPID_ALL, 0, 0), "INVVPID");
    }
    for (unsigned set = 0; set < 3; set++) {
        it.mode = set == 2 ? MODE_RING3 : MODE_LONG;
        it.strict = set;
        own_tables_enter(&it.own, it.guest, it.mode, LABEL(guest_nop), 0);
        guest_set_bits(GUEST_CR0, CR0_WP, it.strict);
        guest_set_bits(GUEST_CR4, strict_cr4(), it.strict);
        for (it.level = 0; it.level < PAGING_LEVELS; it.level++) {
            sweep_flags(&it);
            test_progress();
        }
    }
}

#define ROW(name, cites, how, need, way) \
    TEST_CASE(vmx, paging, name, run_matrix, cites, \
              "each right at each level allows or refuses each access, flushed by " how, \
              NEEDS(need), .row = &(const enum flushing){way})

ROW(rights, "22.3.2.5", "entries and exits", &need_vmx, BY_TRANSITION);
ROW(rights_with_invvpid, "24.3.3.1", "INVVPID", &need_vpid, BY_INVVPID);
ROW(rights_with_new_vpids, "24.3.2", "a new VPID", &need_vpid, BY_NEW_VPID);

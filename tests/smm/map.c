/* The state save map of Intel 64, and the fields that restart an I/O instruction (25.4.1.1, 25.12).
 */
#include "arch/segments.h"
#include "tests/smm/visits.h"

#define CHECK_SAVED(type, field, expected, ...) \
    CHECK_HEX(SAVED(&last_visit, type, field), expected, __VA_ARGS__)

/* Each field is read at Intel's offset, whatever the revision says. */
TEST(smm, map, is_intels, "25.4.1.1", "CR0, CR3 and IA32_EFER are saved where table 25-3 has them",
     NEEDS(&need_own_handler, &need_intel))
{
    visits_begin(NULL);
    visit();
    check_context("the revision is %#x", SAVED(&last_visit, u32, SAVED_REVISION));
    CHECK_SAVED(u64, SAVED_CR0, read_cr0(), "CR0");
    CHECK_SAVED(u64, SAVED_CR3, read_cr3(), "CR3");
    CHECK_SAVED(u64, SAVED_EFER, MSR_GET(IA32_EFER), "IA32_EFER");
}

TEST(smm, map, revision, "25.9", "the revision identifier has a level, and no reserved bit",
     NEEDS(&need_own_handler))
{
    visits_begin(NULL);
    visit();
    CHECK_RANGE(SAVED(&last_visit, u32, SAVED_REVISION), 1,
                REVISION_LEVEL | REVISION_IO_RESTART | REVISION_RELOCATION, "the identifier");
}

TEST(smm, map, general_registers, "25.4.1.1",
     "the general registers, RIP and RFLAGS are in their places",
     NEEDS(&need_intel_map, &need_command_port))
{
    struct trap_frame before;

    visits_begin(NULL);
    visit_by_port(MODE_LONG, &before);
    REQUIRE(CHECK_EQ(visits, 1, "the SMIs"));

    /* RCX counts the wait. */
    const u64 first_eight[] = {before.rax, 0,          before.rdx, before.rbx,
                               before.rsp, before.rbp, before.rsi, before.rdi};

    for (unsigned i = 0; i < 8; i++) {
        if (i != 1)
            CHECK_SAVED(u64, SAVED_RAX + 8 * i, first_eight[i], "R%.*s", 2,
                        &"AXCXDXBXSPBPSIDI"[2 * i]);
        CHECK_SAVED(u64, SAVED_R15 + 8 * i, (&before.r15)[i], "R%u", 15 - i);
    }
    CHECK_RANGE(SAVED(&last_visit, u64, SAVED_RIP), label_ip(LABEL(smi_after_port), MODE_LONG),
                label_ip(LABEL(smi_wait_over), MODE_LONG), "RIP");
    CHECK_BITS(SAVED(&last_visit, u64, SAVED_RFLAGS), ~(RFLAGS_STATUS | RFLAGS_RF), before.rflags,
               "RFLAGS");
}

TEST(smm, map, system_registers, "25.4.1.1",
     "CR4, DR6, DR7, the selectors and the bases of the tables are in their places",
     NEEDS(&need_intel_map))
{
    visits_begin(NULL);
    write_dr6(DR6_IDLE | BIT(1));
    write_dr7(DR7_IDLE | BIT(0));
    visit();
    CHECK_SAVED(u32, SAVED_CR4, read_cr4(), "CR4");
    CHECK_SAVED(u64, SAVED_DR6, DR6_IDLE | BIT(1), "DR6");
    CHECK_SAVED(u64, SAVED_DR7, DR7_IDLE | BIT(0), "DR7");
    CHECK_SAVED(u16, SAVED_ES + 4, SEL_CODE64, "CS");
    CHECK_SAVED(u16, SAVED_ES + 8, SEL_DATA, "SS");
    CHECK_SAVED(u16, SAVED_ES + 28, SEL_TSS64, "TR");
    CHECK_SAVED(u32, SAVED_GDT_BASE, (u32)read_gdtr().base, "the GDT's base");
    CHECK_SAVED(u32, SAVED_GDT_BASE_HIGH, read_gdtr().base >> 32, "its high half");
    CHECK_SAVED(u32, SAVED_IDT_BASE, (u32)read_idtr().base, "the IDT's base");
    CHECK_SAVED(u32, SAVED_IDT_BASE_HIGH, read_idtr().base >> 32, "its high half");
}

/* A chipset may raise its SMI some instructions after the write, and then these do not apply. */

static u32 revision;

static bool port_smis_are_prompt(void)
{
    struct trap_frame before;

    visits_begin(NULL);
    visit_by_port(MODE_LONG, &before);
    revision = SAVED(&last_visit, u32, SAVED_REVISION);
    return SAVED(&last_visit, u64, SAVED_RIP) == label_ip(LABEL(smi_after_port), MODE_LONG) &&
           SAVED(&last_visit, u64, SAVED_RAX + 8) == before.rcx;
}

PROBED_NEED(static, need_prompt, port_smis_are_prompt, "the SMI of port B2H comes late",
            .first = &need_command_port);

static bool lists(u64 flag)
{
    return flag ? revision & flag : (revision & REVISION_LEVEL) >= FIRST_LEVEL_WITH_IO_STATE;
}

static const struct need need_io_state = {lists, 0, "the revision has no I/O state",
                                          .first = &need_prompt};
static const struct need need_io_restart = {
    lists, REVISION_IO_RESTART, "the revision lists no I/O restart", .first = &need_prompt};

TEST(smm, io, state, "25.7.1",
     "after an OUT the I/O state describes it, and otherwise is not valid",
     NEEDS(&need_intel_map, &need_io_state))
{
    struct trap_frame before;
    u64 expected = with_field(IO_STATE_VALID, IO_STATE_PORT, PORT_SMI_COMMAND);

    expected =
        with_field(with_field(expected, IO_STATE_LENGTH, 1), IO_STATE_TYPE, IO_TYPE_OUT_IMMEDIATE);
    visits_begin(NULL);
    visit_by_port(MODE_LONG, &before);
    CHECK_BITS(SAVED(&last_visit, u32, SAVED_IO_STATE), ~BITS(15, 8), expected, "the I/O state");
    visit();
    CHECK_BITS(SAVED(&last_visit, u32, SAVED_IO_STATE), IO_STATE_VALID, 0,
               "IO_SMI after a message from the APIC");
}

static void restart_once(struct smm_visit *it)
{
    if (!visits)
        SAVED(it, u16, SAVED_IO_RESTART) = IO_RESTART;
}

TEST(smm, io, restart, "25.12",
     "with FFH in its field RSM repeats the I/O instruction, and the next SMI finds the field at 0",
     NEEDS(&need_intel_map, &need_io_restart))
{
    struct trap_frame before;

    visits_begin(NULL);
    visit_by_port(MODE_LONG, &before);
    CHECK_EQ(visits, 1, "the SMIs with the field left alone");
    visits_begin(restart_once);
    visit_by_port(MODE_LONG, &before);
    CHECK_EQ(visits, 2, "the SMIs with one restart");
    CHECK_SAVED(u16, SAVED_IO_RESTART, 0, "the field at the last of them");
}

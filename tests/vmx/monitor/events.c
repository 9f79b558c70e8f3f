/* A monitor's recipes for events: reflecting them, and resuming after them (26.7.1, 28.3.3). */
#include "arch/apic.h"
#include "kernel/memory.h"
#include "tests/vmx/guest/own_tables.h"
#include "vmx/emulate.h"

#define MOST_EXITS 8
#define NO_VECTOR VECTOR_COUNT
#define BAD_SELECTOR (GDT_ENTRIES * sizeof(u64))
#define GATE_SIZE 16UL

static bool is_contributory(u64 vector)
{
    return vector == VECTOR_DE || (vector >= VECTOR_TS && vector <= VECTOR_GP);
}

/* Returns false for a triple fault. */
static bool reflect(void)
{
    u64 event = vmread(EXIT_EVENT) & ~EVENT_NMI_UNBLOCKED;
    u64 second = event & EVENT_VECTOR;
    u64 earlier = vmread(VECTORING_EVENT);
    u64 first = earlier & EVENT_VECTOR;
    bool nested = earlier & EVENT_VALID && field_of(earlier, EVENT_TYPE) == EVENT_EXCEPTION;

    if (second == VECTOR_PF)
        write_cr2(vmread(EXIT_QUALIFICATION));
    if (nested && first == VECTOR_DF)
        return false;
    if (nested && ((is_contributory(first) && is_contributory(second)) ||
                   (first == VECTOR_PF && (is_contributory(second) || second == VECTOR_PF)))) {
        emulate_exception(FAULT(VECTOR_DF, 0));
        return true;
    }
    vmwrite(ENTRY_EVENT, event);
    vmwrite(ENTRY_ERROR_CODE, vmread(EXIT_ERROR_CODE));
    vmwrite(ENTRY_LENGTH, vmread(EXIT_LENGTH));
    return true;
}

struct mishap {
    const struct label *code;
    unsigned absent;   /* a gate that is not present */
    unsigned unmapped; /* the gates below this one lie in a page that is not mapped */
    unsigned ends_in;  /* the one gate that leads to a handler; NO_VECTOR for a triple fault */
    u32 error_code;
    unsigned exits; /* that a monitor takes on the way */
};

static void arrange(struct guest *guest, const struct mishap *it, u8 *page)
{
    guest_at(guest, MODE_LONG, it->code);
    guest->registers.rbx = SPARE_LINEAR;
    guest->registers.rdx = it->code == LABEL(guest_load_ds) ? BAD_SELECTOR : 0;
    memset(guest->idt, 0, PAGE_SIZE);
    for (unsigned vector = 0; vector < VECTOR_FIRST_INTERRUPT; vector++) {
        bool present = vector != it->absent && (vector != VECTOR_DF || it->ends_in != NO_VECTOR);

        guest_add_gate(guest, vector, with_field(OPEN_GATE, SEG_PRESENT, present),
                       vector == it->ends_in ? LABEL(guest_handler) : LABEL(guest_other_handler));
    }
    memcpy(page, (u8 *)guest->idt + it->unmapped * GATE_SIZE, VECTOR_FIRST_INTERRUPT * GATE_SIZE);
    vmwrite(GUEST_IDTR_BASE, SPARE_LINEAR + 2 * PAGE_SIZE - it->unmapped * GATE_SIZE);
}

static void check_ending(const struct guest *guest, const struct mishap *it)
{
    if (!CHECK_REASON(REASON_CPUID) ||
        !CHECK_HEX(vmread(GUEST_RIP), label_ip(LABEL(guest_handler), MODE_LONG), "the handler"))
        return;
    if (exception_has_code(it->ends_in))
        CHECK_HEX(guest_frame_word(guest, 0), it->error_code, "the pushed error code");
    /* A double fault's RIP is undefined. */
    if (it->ends_in != VECTOR_DF)
        CHECK_HEX(
            guest_frame_word(guest, exception_has_code(it->ends_in)),
            label_ip(it->ends_in == VECTOR_BP ? LABEL(guest_int3_after) : it->code, MODE_LONG),
            "the pushed RIP");
}

TEST_FUNCTION(run_mishap)
{
    const struct mishap *it = row;
    struct guest *guest = guest_new();
    u8 *page = pages_alloc(1);
    unsigned exits = 0;
    bool alive = true;

    page_map(SPARE_LINEAR + 2 * PAGE_SIZE, page, PTE_OPEN);
    check_context("with the monitor");
    arrange(guest, it, page);
    for (ENTER(guest); exits < MOST_EXITS && vmread(EXIT_REASON) == REASON_EXCEPTION_OR_NMI;) {
        exits++;
        alive = reflect();
        if (!alive)
            break;
        ENTER(guest);
    }
    CHECK_EQ(exits, it->exits, "exits");
    if (CHECK_EQ(alive, it->ends_in != NO_VECTOR, "the guest lives") && alive)
        check_ending(guest, it);

    check_context("left to the processor");
    arrange(guest, it, page);
    vmwrite(EXCEPTION_BITMAP, 0);
    ENTER(guest);
    if (it->ends_in == NO_VECTOR)
        CHECK_REASON(REASON_TRIPLE_FAULT);
    else
        check_ending(guest, it);
}

LABELS(guest_ud2, guest_int3, guest_divide, guest_store, guest_load_ds);

#define ROW(name, what, ...) \
    TEST_CASE(vmx, reflect, name, run_mishap, "26.7.1.1", \
              "with a monitor that reflects exceptions, as with none, " what, NEEDS(&need_vmx), \
              .row = &(const struct mishap){__VA_ARGS__})

ROW(fault, "#GP reaches its handler", &guest_load_ds, NO_VECTOR, 0, VECTOR_GP, BAD_SELECTOR, 1);
ROW(trap, "INT3 reaches its handler", &guest_int3, NO_VECTOR, 0, VECTOR_BP, 0, 1);
ROW(benign_then_contributory, "#NP replaces #UD", &guest_ud2, VECTOR_UD, 0, VECTOR_NP,
    IDT_ERROR(VECTOR_UD) | ERROR_EXTERNAL, 2);
ROW(contributory_then_page_fault, "#PF replaces #GP", &guest_load_ds, NO_VECTOR, VECTOR_PF,
    VECTOR_PF, 0, 2);
ROW(two_contributory, "#DE and #NP make #DF", &guest_divide, VECTOR_DE, 0, VECTOR_DF, 0, 2);
ROW(page_fault_then_contributory, "#PF and #NP make #DF", &guest_store, VECTOR_PF, 0, VECTOR_DF, 0,
    2);
ROW(triple_fault, "a fault in the delivery of #DF is the end", &guest_divide, VECTOR_DE, 0,
    NO_VECTOR, 0, 3);

/* The monitor has taken the page away, and gives it back. */
static void resume_after_own_fault(struct own_tables *own)
{
    u64 earlier = vmread(VECTORING_EVENT);

    *own->entry[0] |= PTE_PRESENT;
    if (earlier & EVENT_VALID) {
        vmwrite(ENTRY_EVENT, earlier & ~EVENT_NMI_UNBLOCKED);
        vmwrite(ENTRY_ERROR_CODE, vmread(VECTORING_ERROR_CODE));
        vmwrite(ENTRY_LENGTH, vmread(EXIT_LENGTH));
    } else if (vmread(EXIT_EVENT) & EVENT_NMI_UNBLOCKED) {
        guest_set_bits(GUEST_INTERRUPTIBILITY, BLOCKED_BY_NMI, true);
    }
}

TEST(vmx, resume, event_in_delivery, "26.7.1.2",
     "after a fault of its own in the delivery of INT n or #GP, a monitor injects that event again",
     NEEDS(&need_vmx))
{
    struct guest *guest = guest_new();
    u64 *stack = pages_alloc(1);
    struct own_tables own = own_tables_new(stack);
    const u64 *frame = stack + PAGE_SIZE / sizeof(*stack) - 5;

    vmwrite(EXCEPTION_BITMAP, BIT(VECTOR_PF));
    for (unsigned fault = 0; fault <= 1; fault++) {
        check_context("%s", fault ? "#GP" : "INT n");
        own_tables_enter(&own, guest, MODE_LONG, fault ? LABEL(guest_load_ds) : LABEL(guest_int_n),
                         0);
        guest_set_gate(guest, fault ? VECTOR_GP : VECTOR_SOFTWARE, true);
        guest->registers.rdx = BAD_SELECTOR;
        vmwrite(GUEST_RSP, OWN_LINEAR + PAGE_SIZE);
        *own.entry[0] &= ~PTE_PRESENT;
        ENTER(guest);
        REQUIRE(CHECK_REASON(REASON_EXCEPTION_OR_NMI));
        resume_after_own_fault(&own);
        EXPECT_HANDLER(guest);
        CHECK_HEX(frame[0],
                  label_ip(fault ? LABEL(guest_load_ds) : LABEL(guest_int_n_after), MODE_LONG),
                  "the pushed RIP");
        CHECK_HEX(frame[-1], fault * BAD_SELECTOR, "the word below it");
    }
}

TEST(vmx, resume, iret_that_unblocked_nmis, "26.7.1.2",
     "a monitor that restores the blocking keeps the next NMI out until the IRET has really ended",
     NEEDS(NEED_CONTROL(NMI_WINDOW_EXITING)))
{
    struct guest *guest = guest_new();
    struct own_tables own = own_tables_new(pages_alloc(1));

    guest_use_virtual_nmis(guest);
    guest_control(CTL_NMI_WINDOW_EXITING, true);
    for (unsigned careful = 0; careful <= 1; careful++) {
        check_context("a %s monitor", careful ? "careful" : "careless");
        own_tables_enter(&own, guest, MODE_LONG, LABEL(guest_nop), 0);
        guest_set_gate(guest, VECTOR_NMI, true);
        vmwrite(GUEST_RSP, OWN_LINEAR + PAGE_SIZE);
        vmwrite(ENTRY_EVENT, EVENT(EVENT_NMI, VECTOR_NMI));
        REQUIRE(EXPECT_HANDLER(guest));

        *own.entry[0] &= ~PTE_PRESENT;
        guest_goto(guest, LABEL(guest_iret));
        REQUIRE(EXPECT_EXIT(guest, .at = LABEL(guest_iret), .undefined = ~0UL,
                            .event = guest_exception(guest, VECTOR_PF)));
        if (careful)
            resume_after_own_fault(&own);
        *own.entry[0] |= PTE_PRESENT;
        EXPECT_EXIT(guest, .reason = REASON_NMI_WINDOW,
                    .at = careful ? LABEL(guest_nop) : LABEL(guest_iret));
    }
}

TEST(vmx, resume, interrupt_through_the_window, "28.3.3.4",
     "a monitor keeps an interrupt for a guest that has IF clear, and injects it at the window",
     NEEDS(NEED_CONTROL(INTERRUPT_WINDOW_EXITING), NEED_CONTROL(EXTERNAL_INTERRUPT_EXITING),
           NEED_CONTROL(ACKNOWLEDGE_INTERRUPT)))
{
    const unsigned guest_vector = 0x31;
    struct guest *guest = guest_start(MODE_LONG, LABEL(guest_nop));

    guest_control(CTL_EXTERNAL_INTERRUPT_EXITING, true);
    guest_control(CTL_ACKNOWLEDGE_INTERRUPT, true);
    guest_set_bits(GUEST_RFLAGS, RFLAGS_IF, true);
    apic_raise(VECTOR_IPI);
    REQUIRE(EXPECT_EXIT(guest, .reason = REASON_EXTERNAL_INTERRUPT,
                        .event = EVENT(EVENT_EXTERNAL, VECTOR_IPI)));
    apic_eoi();

    /* It is meant for another guest, whose turn comes in a critical section. */
    guest_at(guest, MODE_PROT32, LABEL(guest_sti));
    guest_set_gate(guest, guest_vector, true);
    guest_control(CTL_INTERRUPT_WINDOW_EXITING, true);
    REQUIRE(EXPECT_EXIT(guest, .reason = REASON_INTERRUPT_WINDOW, .at = LABEL(guest_sti_open)));
    guest_control(CTL_INTERRUPT_WINDOW_EXITING, false);
    vmwrite(ENTRY_EVENT, EVENT(EVENT_EXTERNAL, guest_vector));
    if (EXPECT_HANDLER(guest))
        CHECK_HEX(guest_frame_word(guest, 0), label_ip(LABEL(guest_sti_open), MODE_PROT32),
                  "its RIP");
}

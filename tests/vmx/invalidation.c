/* The operands that INVEPT and INVVPID refuse. */
#include "arch/bits.h"
#include "tests/vmx/bench.h"
#include "vmx/ept.h"

#define BAD_OPERAND VMX_FAIL(ERROR_INVALIDATION_OPERAND)
#define VPID_RESERVED BITS(63, 16)
#define LOW_TYPES 8

static const struct need need_single_context = {has_ept_capability,
                                                EPT_CAP_INVEPT_TYPE(INVEPT_SINGLE),
                                                "no single-context INVEPT", .first = &need_invept};
static const struct need need_single_address = {
    has_ept_capability, EPT_CAP_INVVPID_TYPE(INVVPID_ADDRESS), "no individual-address INVVPID",
    .first = &need_invvpid};

static bool has_invept_type(u64 type)
{
    return (type == INVEPT_SINGLE || type == INVEPT_ALL) &&
           has_ept_capability(EPT_CAP_INVEPT_TYPE(type));
}

static bool has_invvpid_type(u64 type)
{
    return type <= INVVPID_SINGLE_KEEPING_GLOBALS && has_ept_capability(EPT_CAP_INVVPID_TYPE(type));
}

TEST(vmx, invept, exists_as_announced, "G.10", "INVEPT gives #UD just if it is not announced",
     NEEDS(&need_vmx))
{
    bench_start();
    CHECK_VMX(invept(0, 0, 0), has_ept_capability(EPT_CAP_INVEPT) ? BAD_OPERAND : FAULT_UD,
              "INVEPT type 0");
}

TEST(vmx, invvpid, exists_as_announced, "G.10", "INVVPID gives #UD just if it is not announced",
     NEEDS(&need_vmx))
{
    bench_start();
    CHECK_VMX(invvpid(LOW_TYPES, 1, 0),
              has_ept_capability(EPT_CAP_INVVPID) ? BAD_OPERAND : FAULT_UD, "INVVPID type %u",
              LOW_TYPES);
}

static void sweep_types(vmx_result (*instruction)(u64, u64, u64), bool (*has_type)(u64),
                        u64 operand)
{
    u64 current = bench_start();
    u64 good = 0;

    for (u64 type = 0; type < LOW_TYPES; type++) {
        CHECK_VMX(instruction(type, operand, 0), has_type(type) ? VMX_OK : BAD_OPERAND, "type %lu",
                  type);
        good = has_type(type) ? type : good;
    }
    FOR_EACH_BIT (bit, BITS(63, 3))
        CHECK_VMX(instruction(good | BIT(bit), operand, 0), BAD_OPERAND, "a type with bit %u", bit);
    vmx_insist(vmclear(current), "VMCLEAR");
    CHECK_VMX(instruction(LOW_TYPES, operand, 0), VMX_FAIL_INVALID, "a bad type with no VMCS");
    CHECK_VMX(instruction(good, operand, 0), VMX_OK, "a good type with no VMCS");
}

TEST(vmx, invept, types, "24.3.3.1", "INVEPT takes just the announced types", NEEDS(&need_invept))
{
    sweep_types(invept, has_invept_type, ept_pointer(ept_new()));
}

TEST(vmx, invvpid, types, "24.3.3.1", "INVVPID takes just the announced types",
     NEEDS(&need_invvpid))
{
    sweep_types(invvpid, has_invvpid_type, 1);
}

TEST(vmx, invept, bad_pointer, "24.3.3.1",
     "single-context INVEPT refuses an EPT pointer that an entry would refuse",
     NEEDS(&need_single_context))
{
    u64 pointer = ept_pointer(ept_new());
    /* Bit 0 spoils the memory type, and bit 3 the walk length. */
    u64 flaws = BIT(0) | BIT(3) | EPTP_RESERVED | ~low_bits(vmx_caps()->cpu.physical_bits);

    bench_start();
    CHECK_VMX(invept(INVEPT_SINGLE, pointer, 0), VMX_OK, "a good pointer");
    FOR_EACH_BIT (bit, flaws) {
        check_context("bit %u", bit);
        CHECK_VMX(invept(INVEPT_SINGLE, pointer ^ BIT(bit), 0), BAD_OPERAND, "one context");
        if (has_invept_type(INVEPT_ALL))
            CHECK_VMX(invept(INVEPT_ALL, pointer ^ BIT(bit), 0), VMX_OK, "all contexts");
    }
}

TEST(vmx, invvpid, bad_vpid, "24.3.3.1",
     "INVVPID refuses bits 63:16, and VPID 0 unless it is for all contexts", NEEDS(&need_invvpid))
{
    bench_start();
    for (u64 type = 0; type < LOW_TYPES; type++) {
        if (!has_invvpid_type(type))
            continue;
        check_context("type %lu", type);
        CHECK_VMX(invvpid(type, UINT16_MAX, 0), VMX_OK, "the highest VPID");
        CHECK_VMX(invvpid(type, 0, 0), type == INVVPID_ALL ? VMX_OK : BAD_OPERAND, "VPID 0");
        FOR_EACH_BIT (bit, VPID_RESERVED)
            CHECK_VMX(invvpid(type, BIT(bit) | 1, 0), BAD_OPERAND, "bit %u", bit);
    }
}

TEST(vmx, invvpid, bad_address, "24.3.3.1",
     "INVVPID refuses an address that is not canonical, if its type uses one",
     NEEDS(&need_single_address))
{
    bench_start();
    CHECK_VMX(invvpid(INVVPID_ADDRESS, 1, BITS(63, 47)), VMX_OK, "an upper-half address");
    FOR_EACH_BIT (bit, BITS(63, vmx_caps()->cpu.linear_bits - 1))
        CHECK_VMX(invvpid(INVVPID_ADDRESS, 1, BIT(bit)), BAD_OPERAND, "bit %u", bit);
    if (has_invvpid_type(INVVPID_SINGLE))
        CHECK_VMX(invvpid(INVVPID_SINGLE, 1, NON_CANONICAL), VMX_OK, "one context");
}

TEST(vmx, invept, register_operand, "24.3.3.1",
     "INVEPT with a register for its descriptor gives #UD", NEEDS(&need_invept))
{
    bench_start();
    CHECK_VMX(bench_run(LABEL(invept_register)), FAULT_UD, "with a register");
    CHECK_VMX(invept(0, 0, 0), BAD_OPERAND, "with memory");
}

TEST(vmx, invvpid, register_operand, "24.3.3.1",
     "INVVPID with a register for its descriptor gives #UD", NEEDS(&need_invvpid))
{
    bench_start();
    CHECK_VMX(bench_run(LABEL(invvpid_register)), FAULT_UD, "with a register");
    CHECK_VMX(invvpid(LOW_TYPES, 1, 0), BAD_OPERAND, "with memory");
}

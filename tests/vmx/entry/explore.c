/*
 * The explorer: random changes to several fields at once, with the outcome predicted by
 * rules_judge(). A mismatch is shrunk to the fewest changes, and filed under its rule.
 */
#include "tests/vmx/entry/explore.h"

#include "arch/string.h"
#include "kernel/log.h"
#include "kernel/options.h"
#include "kernel/random.h"

#define MOST_GROUPS 96
#define ROUNDS_BETWEEN_SIGNS_OF_LIFE 2500
#define NO_RULE RULE_COUNT

/* Mismatches with one cause: a rule that was not enforced, or inputs that were wrongly refused. */
struct group {
    enum rule rule;
    u64 inputs[(INPUT_COUNT + 63) / 64]; /* only without a rule */
    u64 count;
    u64 seed;
    struct text state;
    struct text expected;
    vmx_result result;
};

struct round {
    u64 seed;
    enum guest_mode mode;
    struct entry_state valid;
};

struct outcome {
    struct verdict verdict;
    vmx_result result;
};

static struct {
    struct group groups[MOST_GROUPS];
    size_t group_count;
    u64 launches;
    u64 entered;
} found;

static bool mismatches(const struct entry_state *state, struct outcome *outcome)
{
    if (!explore_can_launch(state))
        return false;
    rules_judge(&outcome->verdict, vmx_caps(), state);
    outcome->result = sandbox_launch(state);
    found.launches++;
    return !verdict_allows(&outcome->verdict, outcome->result);
}

/* Takes back some bits of an input, if the mismatch survives that. */
static bool take_back(struct entry_state *state, struct outcome *outcome, unsigned input, u64 bits)
{
    struct outcome without;

    state->input[input] ^= bits;
    if (mismatches(state, &without)) {
        *outcome = without;
        return true;
    }
    state->input[input] ^= bits;
    return false;
}

/* Whole inputs first, then single bits, until nothing more can go. */
static void shrink(const struct entry_state *valid, struct entry_state *state,
                   struct outcome *outcome)
{
    for (bool by_bit = false, shrunk = true; shrunk || !by_bit;) {
        by_bit |= !shrunk;
        shrunk = false;
        for (unsigned input = 0; input < INPUT_COUNT; input++) {
            u64 changed = state->input[input] ^ valid->input[input];

            if (changed && take_back(state, outcome, input, changed))
                shrunk = true;
            else if (by_bit && changed & (changed - 1) && explore_can_split(input))
                FOR_EACH_BIT (bit, changed)
                    shrunk |= take_back(state, outcome, input, BIT(bit));
        }
        test_progress();
    }
}

static struct group *find_group(const struct group *key)
{
    for (struct group *group = found.groups; group < found.groups + found.group_count; group++)
        if (group->rule == key->rule &&
            memcmp(group->inputs, key->inputs, sizeof(key->inputs)) == 0)
            return group;
    return NULL;
}

static void file_under(enum rule rule, const struct round *round, const struct entry_state *state,
                       const struct outcome *outcome)
{
    const struct entry_state *valid = &round->valid;
    struct group key = {.rule = rule, .seed = round->seed, .result = outcome->result};
    struct group *group;

    for (unsigned input = 0; input < INPUT_COUNT && rule == NO_RULE; input++)
        if (state->input[input] != valid->input[input])
            key.inputs[input / 64] |= BIT(input % 64);
    group = find_group(&key);
    if (!group) {
        REQUIRE(CHECK_RANGE(found.group_count + 1, 1, MOST_GROUPS, "kinds of mismatch"));
        key.state = text_of("%s guest with %s", guest_mode_name(round->mode),
                            difference_text(state, valid).chars);
        key.expected = verdict_text(&outcome->verdict);
        group = &found.groups[found.group_count++];
        *group = key;
    }
    group->count++;
}

/* Blames the broken rules that the entry got past or, if there are none, the first broken one. */
static void file(const struct round *round, const struct entry_state *state,
                 const struct outcome *outcome)
{
    const struct rule_set *broken = &outcome->verdict.broken;
    bool filed = false;

    FOR_EACH_RULE (rule, broken) {
        if (stage_of_rule(rule) < stage_of_result(outcome->result)) {
            file_under(rule, round, state, outcome);
            filed = true;
        }
    }
    if (!filed)
        file_under(rule_next(broken, 0), round, state, outcome);
}

/* The entry went ahead although each of these rules is broken, and each already has its group. */
static bool only_repeats(const struct outcome *outcome)
{
    if (outcome->result != VMX_EXITED)
        return false;
    FOR_EACH_RULE (rule, &outcome->verdict.broken)
        if (!find_group(&(struct group){.rule = rule}))
            return false;
    FOR_EACH_RULE (rule, &outcome->verdict.broken)
        find_group(&(struct group){.rule = rule})->count++;
    return true;
}

static void play_round(u64 seed)
{
    struct round round = {.seed = seed};
    struct entry_state state;
    struct outcome outcome = {0};
    bool wrong;

    round.mode = explore_draw(seed, &round.valid, &state);
    wrong = mismatches(&state, &outcome);
    found.entered += outcome.result == VMX_EXITED;

    /* What is left after one cause has been taken out may hold another. */
    for (; wrong && !only_repeats(&outcome); wrong = mismatches(&state, &outcome)) {
        struct entry_state cause = state;
        bool is_a_change = false;

        shrink(&round.valid, &cause, &outcome);
        file(&round, &cause, &outcome);
        for (unsigned input = 0; input < INPUT_COUNT; input++) {
            u64 changed = cause.input[input] ^ round.valid.input[input];

            state.input[input] ^= changed;
            is_a_change |= changed != 0;
        }
        if (!is_a_change)
            return;
    }
}

/* Each round's seed gives the next, so `seed=` with that of any round starts the run there. */
static void explore(void)
{
    u64 seed = options.seed;

    memset(&found, 0, sizeof(found));
    sandbox_open();
    for (u64 round = 1; round <= options.rounds; round++) {
        test_progress();
        play_round(seed);
        seed = random_next(&seed);
        if (round % ROUNDS_BETWEEN_SIGNS_OF_LIFE == 0 && round < options.rounds)
            NOTE("%lu rounds; the next is seed=%#lx", round, seed);
    }
    if (options.rounds >= ROUNDS_BETWEEN_SIGNS_OF_LIFE)
        NOTE("%lu rounds, of which %lu entered; %lu launches in all", options.rounds, found.entered,
             found.launches);
}

static bool changes_input(const struct group *group, unsigned input)
{
    return group->inputs[input / 64] & BIT(input % 64);
}

/* The rule whose own test shows the same fault on this processor, or NO_RULE. */
static enum rule shown_by(const struct group *group)
{
    if (group->rule != NO_RULE)
        return row_examine(group->rule).lets_through ? group->rule : NO_RULE;
    for (enum rule rule = 0; rule < RULE_COUNT; rule++)
        if (changes_input(group, rows[rule]->input) && row_examine(rule).refuses_valid)
            return rule;
    return NO_RULE;
}

/* A check shows only its first few failures, and every group must be seen. */
static void log_group(const struct group *group, enum rule also)
{
    log_comment("mismatch %s (%lu times, first with seed=%#lx): %s: expected %s, got %s%s%s",
                group->rule == NO_RULE ? "against no rule" : rules[group->rule].name, group->count,
                group->seed, group->state.chars, group->expected.chars,
                vmx_result_text(group->result).chars, also == NO_RULE ? "" : "; see vmx.entry.",
                also == NO_RULE ? "" : rules[also].name);
}

TEST(vmx, explore, as_predicted, "22.2",
     "random states are entered or refused as the rules predict (seed=, rounds=)", NEEDS(&need_vmx))
{
    explore();
    for (size_t i = 0; i < found.group_count; i++)
        log_group(&found.groups[i], shown_by(&found.groups[i]));
    CHECK_EQ(found.group_count, 0, "kinds of mismatch");
}

/* Where the test above is a known failure, this one still catches a fault that is new. */
TEST(vmx, explore, nothing_new, "22.2",
     "the same random states show no fault that the vmx.entry tests do not show", NEEDS(&need_vmx))
{
    size_t unexplained = 0;

    explore();
    for (size_t i = 0; i < found.group_count; i++) {
        if (shown_by(&found.groups[i]) == NO_RULE) {
            log_group(&found.groups[i], NO_RULE);
            unexplained++;
        }
    }
    CHECK_EQ(unexplained, 0, "kinds of mismatch that no other test shows");
}

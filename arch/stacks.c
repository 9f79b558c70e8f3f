#include "arch/stacks.h"

static struct {
    u8 guard[PAGE_SIZE];
    u8 space[STACK_SIZE];
} ALIGNED(PAGE_SIZE) stacks[STACK_COUNT];

u64 stack_top(enum stack stack)
{
    return (u64)stacks[stack].space + STACK_SIZE;
}

bool stack_guard_contains(u64 linear)
{
    u64 offset = linear - (u64)stacks;

    return offset < sizeof(stacks) && offset % sizeof(stacks[0]) < PAGE_SIZE;
}

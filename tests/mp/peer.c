#include "tests/mp/peer.h"

#include "arch/regs.h"

static struct {
    u64 (*volatile function)(u64);
    volatile u64 value;
    volatile u32 answered, dismissed, left;
} peer;

static void serve(void *context)
{
    (void)context;
    while (!peer.dismissed) {
        if (peer.function) {
            peer.value = peer.function(peer.value);
            peer.function = NULL;
            peer.answered = true;
        }
        cpu_pause();
    }
    peer.left = true;
}

static void dismiss_peer(void)
{
    peer.dismissed = true;
    clock_await(&peer.left, PATIENCE_US);
}

void peer_start(void)
{
    peer.function = NULL;
    peer.dismissed = peer.left = false;
    second_cpu_start(serve, NULL);
    test_defer(dismiss_peer);
}

void peer_ask(u64 (*function)(u64), u64 argument)
{
    peer.answered = false;
    peer.value = argument;
    peer.function = function;
}

u64 peer_await(void)
{
    if (!clock_await(&peer.answered, PATIENCE_US))
        REQUIRE(check_failed(HERE, "the second processor", "an answer", "none"));
    return peer.value;
}

u64 peer_call(u64 (*function)(u64), u64 argument)
{
    peer_ask(function, argument);
    return peer_await();
}

/*
 * In a file that includes this, each test debug.TOPIC.NAME has a twin, vmx.debug_TOPIC.NAME, which
 * runs the same body while the kernel is a VMX guest. A test that leaves IA-32e mode must say so
 * with its .mode.
 */
#pragma once

#include "kernel/test.h"

extern const struct setting in_a_guest;

#undef TEST_CASE
#define TEST_CASE(area, topic, behaviour, function, cites, what, ...) \
    TEST_RECORD(area, topic, behaviour, function, cites, what, __VA_ARGS__); \
    TEST_RECORD(vmx, area##_##topic, behaviour, function, cites, what " (in a guest)", \
                .setting = &in_a_guest, __VA_ARGS__)

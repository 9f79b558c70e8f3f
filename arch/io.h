/* Port I/O. */
#pragma once

#include "arch/types.h"

#define PORT_ACCESSORS(bits) \
    static inline u##bits in##bits(u16 port) \
    { \
        u##bits value; \
        __asm__ volatile("in %1, %0" : "=a"(value) : "Nd"(port)); \
        return value; \
    } \
    static inline void out##bits(u16 port, u##bits value) \
    { \
        __asm__ volatile("out %0, %1" : : "a"(value), "Nd"(port)); \
    }

PORT_ACCESSORS(8)
PORT_ACCESSORS(16)
PORT_ACCESSORS(32)

/* The POST code port takes any byte, and it and the 15 ports after it can be read at no risk. */
#define PORT_POST 0x80

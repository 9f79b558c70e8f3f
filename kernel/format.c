#include "kernel/format.h"

struct output {
    void (*put)(char c, void *context);
    void *context;
};

struct conversion {
    bool prefix;
    bool wide;
    char pad;
    size_t width;
    size_t precision;
};

static void put_string(const struct output *out, const char *string, size_t limit)
{
    for (size_t i = 0; i < limit && string[i]; i++)
        out->put(string[i], out->context);
}

static void put_number(const struct output *out, const struct conversion *how, u64 value,
                       unsigned base)
{
    char digits[20];
    size_t count = 0;

    do {
        digits[count++] = "0123456789abcdef"[value % base];
        value /= base;
    } while (value);
    if (how->prefix)
        put_string(out, "0x", 2);
    for (size_t i = count; i < how->width; i++)
        out->put(how->pad, out->context);
    while (count)
        out->put(digits[--count], out->context);
}

static const char *read_conversion(const char *at, struct conversion *how, va_list args)
{
    *how = (struct conversion){.pad = ' ', .precision = SIZE_MAX};
    if (*at == '#') {
        how->prefix = true;
        at++;
    }
    if (*at == '0')
        how->pad = '0';
    for (; *at >= '0' && *at <= '9'; at++)
        how->width = how->width * 10 + (size_t)(*at - '0');
    if (at[0] == '.' && at[1] == '*') {
        how->precision = (size_t)va_arg(args, int);
        at += 2;
    }
    if (*at == 'l' || *at == 'z') {
        how->wide = true;
        at++;
    }
    return at;
}

static void put_signed(const struct output *out, const struct conversion *how, s64 value)
{
    if (value < 0)
        out->put('-', out->context);
    put_number(out, how, value < 0 ? -(u64)value : (u64)value, 10);
}

void format_to(void (*put)(char c, void *context), void *context, const char *format, va_list args)
{
    const struct output out = {put, context};
    struct conversion how;

    for (const char *at = format; *at; at++) {
        if (*at != '%') {
            put(*at, context);
            continue;
        }
        at = read_conversion(at + 1, &how, args);
        if (*at == 's')
            put_string(&out, va_arg(args, const char *), how.precision);
        else if (*at == 'c')
            put((char)va_arg(args, int), context);
        else if (*at == 'd')
            put_signed(&out, &how, how.wide ? va_arg(args, s64) : va_arg(args, int));
        else if (*at == 'u' || *at == 'x')
            put_number(&out, &how, how.wide ? va_arg(args, u64) : va_arg(args, unsigned),
                       *at == 'u' ? 10 : 16);
        else
            put(*at, context);
    }
}

static void append(char c, void *context)
{
    struct text *text = context;

    if (text->length + 1 < sizeof(text->chars)) {
        text->chars[text->length++] = c;
        text->chars[text->length] = '\0';
    }
}

void text_add_list(struct text *text, const char *format, va_list args)
{
    format_to(append, text, format, args);
}

void text_add(struct text *text, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    text_add_list(text, format, args);
    va_end(args);
}

struct text text_of(const char *format, ...)
{
    struct text text = {0};
    va_list args;

    va_start(args, format);
    text_add_list(&text, format, args);
    va_end(args);
    return text;
}

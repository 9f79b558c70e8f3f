#include "kernel/log.h"

#include "kernel/format.h"
#include "kernel/power.h"
#include "kernel/uart.h"

static bool line_open;

static void put_printable(char c, void *context)
{
    (void)context;
    uart_put(c >= ' ' && c <= '~' ? c : '?');
}

static void write_line(const char *prefix, const char *format, va_list args)
{
    /* A test can be stopped in the middle of a line. */
    if (line_open)
        uart_put('\n');
    line_open = true;
    while (*prefix)
        uart_put(*prefix++);
    format_to(put_printable, NULL, format, args);
    uart_put('\n');
    line_open = false;
    /* Whatever comes next may kill the machine, and the log must then be whole up to here. */
    uart_drain();
}

void log_begin(void)
{
    uart_put('\n');
    log_line("TAP version 13");
}

void log_line(const char *format, ...)
{
    va_list args;

    va_start(args, format);
    write_line("", format, args);
    va_end(args);
}

void log_comment(const char *format, ...)
{
    va_list args;

    va_start(args, format);
    write_line("# ", format, args);
    va_end(args);
}

void log_bail_out(const char *format, ...)
{
    va_list args;

    va_start(args, format);
    write_line("Bail out! ", format, args);
    va_end(args);
    power_end();
}

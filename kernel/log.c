#include "kernel/log.h"

#include "kernel/console/dashboard.h"
#include "kernel/console/uart.h"
#include "kernel/format.h"
#include "kernel/power.h"

const char log_opening[] = "\nTAP version 13\n";

static bool line_open;
static struct text last_line; /* without its prefix */

static void put_printable(char c, void *context)
{
    (void)context;
    c = c >= ' ' && c <= '~' ? c : '?';
    uart_put(c);
    if (last_line.length < sizeof(last_line.chars) - 1)
        last_line.chars[last_line.length++] = c;
    last_line.chars[last_line.length] = 0;
}

static void write_line(const char *prefix, const char *format, va_list args)
{
    /* A test can be stopped in the middle of a line. */
    if (line_open)
        uart_put('\n');
    line_open = true;
    last_line.length = 0;
    last_line.chars[0] = '\0';
    while (*prefix)
        uart_put(*prefix++);
    format_to(put_printable, NULL, format, args);
    uart_put('\n');
    line_open = false;
    /* Whatever comes next may kill the machine, and the log must then be whole up to here. */
    uart_drain();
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
    journal_note(last_line.chars);
}

void log_bail_out(const char *format, ...)
{
    va_list args;

    va_start(args, format);
    write_line("Bail out! ", format, args);
    va_end(args);
    dashboard_bail_out(last_line.chars);
    power_end();
}

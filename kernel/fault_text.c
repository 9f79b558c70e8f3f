#include "kernel/fault_text.h"

struct text fault_text(fault_t fault)
{
    unsigned vector = field_of(fault, FAULT_VECTOR);

    if (fault == NO_FAULT)
        return text_of("no fault");
    if (!exception_name(vector))
        return text_of("interrupt %#x", vector);
    if (exception_has_code(vector))
        return text_of("#%s(%#lx)", exception_name(vector), field_of(fault, FAULT_CODE));
    return text_of("%s%s", vector == VECTOR_NMI ? "" : "#", exception_name(vector));
}

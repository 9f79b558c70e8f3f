/* Collects the registered tests in the host program, as linker.ld does in the kernel. */
SECTIONS
{
    .tests : {
        tests_start = .;
        KEEP(*(SORT(.tests.*)))
        tests_end = .;
    }
}
INSERT AFTER .data;

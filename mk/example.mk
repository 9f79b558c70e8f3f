# The kernel with the worked example of docs/writing-tests.md, and a command beside it.

EXAMPLE := $(BUILD)/example
EXAMPLE_OBJECTS := $(call objects_of,$(sort $(wildcard docs/example/*.c docs/example/*.asm)))

$(EXAMPLE)/assay.elf: $(BUILD)/assay.elf $(EXAMPLE_OBJECTS)
	@mkdir -p $(@D)
	$(Q)$(LINK_KERNEL) $(KERNEL_OBJECTS) $(EXAMPLE_OBJECTS) -o $@

$(EXAMPLE)/assay: $(BUILD)/assay
	$(Q)install -D $< $@

.PHONY: example
example: $(addprefix $(EXAMPLE)/,assay.elf assay.efi assay.iso assay)

# The host command: tools/assay as one executable zip file, and the known-failure files beside it.

HOST_SOURCES := $(sort $(shell find tools/assay -type f ! -name '.*' ! -name '*~' ! -name '*.pyc'))
KNOWN_FAILURES := $(addprefix $(BUILD)/,$(wildcard known-failures/*.txt))

# The argument is its interpreter.
pack_command = $(PYTHON) -B tools/pack_command.py --version $(VERSION) --interpreter '$(1)' -o $@ \
	$(HOST_SOURCES)
COMMAND_PARTS := $(HOST_SOURCES) VERSION tools/pack_command.py mk/host.mk

$(BUILD)/known-failures/%: known-failures/%
	$(Q)install -D -m 644 $< $@

$(BUILD)/assay: $(COMMAND_PARTS) | $(KNOWN_FAILURES)
	$(Q)$(call pack_command,/usr/bin/env python3)

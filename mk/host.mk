# The host command: tools/assay as one executable zip file, and the known-failure files beside it.

HOST_SOURCES := $(shell find tools/assay -name '*.py')
KNOWN_FAILURES := $(addprefix $(BUILD)/,$(wildcard known-failures/*.txt))

$(BUILD)/known-failures/%: known-failures/%
	$(Q)install -D -m 644 $< $@

$(BUILD)/assay: $(HOST_SOURCES) VERSION mk/host.mk | $(KNOWN_FAILURES)
	@rm -rf $@.parts && mkdir -p $@.parts/assay
	$(Q)cd tools && cp --parents $(HOST_SOURCES:tools/%=%) $(abspath $@.parts)
	$(Q)cp VERSION $@.parts/assay/
	$(Q)$(PYTHON) -m zipapp $@.parts -m assay.cli:main -p '/usr/bin/env python3' -o $@
	@rm -r $@.parts

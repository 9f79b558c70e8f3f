# make          the images, the host command and the reference model, in build/
# make deps     install what is missing
# make run      boot, and print the verdict (ARGS= is passed to `assay run`)
# make test     lint, then run the project's own tests (ARGS= is passed to pytest)
# make test-cpus  run the suites of the reference model on the readings of real CPUs (slow)
# make nested-kvm  also the image of the nested-kvm target
# make bench    measure speed
# make refusals count the VMX refusals of Bochs that a default run provokes

BUILD := build
VERSION := $(file < VERSION)

# Debian's interpreter is the one that sees Debian's Python packages.
PYTHON ?= $(firstword $(wildcard /usr/bin/python3) python3)

MAKEFLAGS += --no-builtin-rules --no-print-directory
.DELETE_ON_ERROR:
.DEFAULT_GOAL := all
.PHONY: all deps run test test-cpus bench refusals lint format clean

# V=1 shows whole commands.
Q := $(if $(V),,@)

include mk/kernel.mk mk/images.mk mk/nested-kvm.mk mk/host.mk mk/model.mk mk/checks.mk

all: $(BUILD)/assay.iso $(BUILD)/assay.elf $(BUILD)/assay.efi $(BUILD)/assay $(BUILD)/assay-model

deps:
	@mk/deps.sh $(if $(filter-out deps run all,$(MAKECMDGOALS))$(filter deps,$(lastword \
		$(MAKECMDGOALS))),all,run)

# These build through a second make, which starts after `deps` is done, also under -j.
AFTER_DEPS := $(filter deps,$(MAKECMDGOALS))
JOBS = $(if $(findstring -j,$(MAKEFLAGS)),,-j$(shell nproc))

run: $(AFTER_DEPS)
	@$(MAKE) -s $(JOBS) all
	@$(BUILD)/assay run --expect shipped $(ARGS)

test: $(AFTER_DEPS)
	@$(MAKE) -s $(JOBS) all nested-kvm selftest-programs
	@$(MAKE) -s $(JOBS) lint
	@PYTHONPATH=selftest $(PYTHON) -B -m pytest -p closing_line $(ARGS)

test-cpus: $(AFTER_DEPS)
	@$(MAKE) -s $(JOBS) all
	@PYTHONPATH=selftest $(PYTHON) -B -m pytest -p closing_line selftest/long_cpus.py $(ARGS)

bench: all
	@$(PYTHON) -B tools/bench.py $(BUILD)/assay

refusals: all
	@$(BUILD)/assay run --target bochs --expect shipped --emulator-log $(BUILD)/bochs.log
	@$(PYTHON) -B tools/bochs_refusals.py $(BUILD)/bochs.log

clean:
	rm -rf $(BUILD)

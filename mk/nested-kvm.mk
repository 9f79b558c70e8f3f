# The CD of the nested-kvm target, from Debian packages that are fetched but never installed.

NESTED_PACKAGES := $(BUILD)/nested-kvm-packages
FETCH = (cd $@.parts && linux=$$(apt-cache depends linux-image-cloud-amd64 | grep -o 'Depends: .*') \
	&& apt-get -qq -o APT::Sandbox::User=$$(id -un) download busybox-static $${linux\#* })

$(NESTED_PACKAGES):
	@echo "Fetching Debian's Linux kernel and BusyBox for nested-kvm"
	@rm -rf $@.parts && mkdir -p $@.parts
	$(Q)$(FETCH) 2>/dev/null || { mk/deps.sh lists && $(FETCH); }
	@mv $@.parts $@

$(BUILD)/nested-kvm.iso: $(BUILD)/assay.iso $(wildcard mk/nested-kvm*) | $(NESTED_PACKAGES)
	$(Q)GRUB_MKIMAGE='$(GRUB_MKIMAGE)' GRUB_LIB='$(GRUB_LIB)' \
		mk/nested-kvm-image.sh $(NESTED_PACKAGES) $< $@

.PHONY: nested-kvm
nested-kvm: all $(BUILD)/nested-kvm.iso

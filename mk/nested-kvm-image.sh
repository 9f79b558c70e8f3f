#!/bin/sh
# GRUB_MKIMAGE=PROGRAM GRUB_LIB=FOLDER nested-kvm-image.sh PACKAGES ASSAY_ISO OUTPUT
# Makes a CD that boots Debian's Linux, whose QEMU/KVM then boots assay. Nothing is compressed: that
# is faster under emulation, and leaves the marker for options where the host command can find it.
set -eu

packages=$1 assay_iso=$2 output=$3
work=$output.parts
root=$work/root
trap 'rm -rf "$work"' EXIT
rm -rf "$work"
mkdir -p "$work/debian" "$work/cd/boot/grub" "$root/bin" "$root/dev" "$root/proc" "$root/firmware"

for package in "$packages"/*.deb; do
    dpkg-deb -x "$package" "$work/debian"
done
busybox=$(realpath "$work/debian/bin/busybox")
linux=$(basename "$work"/debian/boot/vmlinuz-*)
cp "$work/debian/boot/$linux" "$work/cd/boot/"
for module in irqbypass kvm kvm-intel; do
    cp "$(find "$work/debian" -name $module.ko)" "$root/"
done

qemu=$(command -v qemu-system-x86_64)
cp "$busybox" "$qemu" "$root/bin/"
for library in $(ldd "$qemu" | grep -o '/[^ ]*'); do
    install -D "$library" "$root$library"
done
cp /usr/share/seabios/bios-256k.bin /usr/share/qemu/kvmvapic.bin "$root/firmware/"
cp "$assay_iso" "$root/assay.iso"
install "$(dirname "$0")/nested-kvm-init.sh" "$root/init"
(cd "$root" && find . | sort | "$busybox" cpio -o -H newc -R 0:0 2>/dev/null) \
    >"$work/cd/boot/initramfs"

cat >"$work/cd/boot/grub/grub.cfg" <<END
linux /boot/$linux console=ttyS1,115200 quiet mitigations=off nokaslr cryptomgr.notests \
    init_on_alloc=0 audit=0 nosoftlockup nmi_watchdog=0 tsc=reliable panic=-1 reboot=triple
initrd /boot/initramfs
boot
END
"$GRUB_MKIMAGE" -d "$GRUB_LIB" -O i386-pc-eltorito -p /boot/grub -o "$work/cd/boot/grub/eltorito.img" \
    biosdisk iso9660 linux normal
xorriso -report_about sorry -as mkisofs -quiet -R -b boot/grub/eltorito.img -no-emul-boot \
    -boot-load-size 4 -boot-info-table -o "$output" "$work/cd" 2>"$work/messages" ||
    { cat "$work/messages" >&2; exit 1; }

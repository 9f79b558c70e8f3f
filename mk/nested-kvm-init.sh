#!/bin/busybox sh
# The only process of the Linux that nested-kvm boots. The first serial port is assay's alone; the
# second is Linux's console.

# The host command writes --smp between these quotes.
nested_kvm_cpus='1  '

busybox mount -t devtmpfs dev /dev
busybox mount -t proc proc /proc
exec >/dev/ttyS1 2>&1
busybox insmod /irqbypass.ko
busybox insmod /kvm.ko
busybox insmod /kvm-intel.ko nested=1
busybox stty -F /dev/ttyS0 115200 raw clocal

/bin/qemu-system-x86_64 -accel kvm -cpu host -smp $nested_kvm_cpus -m 64 -nodefaults \
    -display none -no-reboot -L /firmware -serial file:/dev/ttyS0 -cdrom /assay.iso -boot d
echo "QEMU exited with status $?"
busybox sleep 1
busybox poweroff -f

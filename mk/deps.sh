#!/bin/sh
# Installs the Debian packages that are missing: `run` for building and booting, `all` for the
# project's own tests as well. On any other system it only names them. `lists` only renews apt's
# package lists.
set -eu

packages="gcc libc6-dev binutils make nasm gnu-efi grub-common grub-pc-bin xorriso mtools python3
    bochs bochsbios bochs-term vgabios qemu-system-x86 ovmf libzydis-dev libelf-dev fonts-spleen"
if [ "$1" = all ]; then
    packages="$packages clang-format clang-tidy flake8 mypy python3-pytest python3-pytest-xdist perl
        sbsigntool openssl python3-hypothesis python3-junitparser python3-yaml clang
        libclang-rt-dev git groff-base dpkg-dev"
fi

release=${OS_RELEASE:-/etc/os-release}
if [ "$([ -r "$release" ] && . "$release" && echo "${ID:-} ${VERSION_ID:-}")" != "debian 12" ]; then
    echo "This is not Debian 12, so nothing was installed. Install the equivalents of:"
    echo $packages
    exit 0
fi

as_root() {
    if [ "$(id -u)" = 0 ]; then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        echo "That takes root, and there is no sudo. As root, run: $advice" >&2
        exit 2
    fi
}

if [ "$1" = lists ]; then
    advice="apt-get update"
    as_root apt-get -qq update
    exit
fi

missing=
for package in $packages; do
    state=$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null || true)
    [ "$state" = installed ] || missing="$missing $package"
done
[ -n "$missing" ] || exit 0

echo "Installing$missing"
advice="apt-get install$missing"
as_root apt-get -qq update
as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq -y --no-install-recommends install $missing

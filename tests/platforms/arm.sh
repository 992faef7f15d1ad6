#!/usr/bin/env bash
# The kernels' tests on ARM64, under qemu-user, with Debian 12's Python.
set -euo pipefail
work=$PWD/build/arm
source tests/platforms/common.sh
need qemu-aarch64 "Debian's qemu-user"
need aarch64-linux-gnu-gcc "Debian's gcc-aarch64-linux-gnu and libc6-dev-arm64-cross"

root=$work/root
if [[ ! -e $root/usr/bin/python3.11 ]]; then
    # apt keeps its lists here, so the machine's own packages are left alone.
    mkdir -p "$work"/apt/{lists,archives}/partial && touch "$work/apt/status"
    apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=1
        -o "Dir::State=$work/apt" -o "Dir::State::status=$work/apt/status" -o "Dir::Cache=$work/apt")
    "${apt[@]}" update
    "${apt[@]}" install --download-only --no-install-recommends python3.11 libpython3.11-dev libstdc++6
    for each in "$work"/apt/archives/*.deb; do dpkg -x "$each" "$root"; done
fi
install_libraries --platform manylinux2014_aarch64 --platform manylinux_2_28_aarch64
install_spikeband .so aarch64-linux-gnu-gcc -fPIC -I"$root/usr/include/python3.11" -idirafter "$root/usr/include"

PYTHONHOME=$root/usr PYTHONPATH=$work/site qemu-aarch64 -L "$root" "$root/usr/bin/python3.11" -m pytest -q \
    -p no:cacheprovider -o timeout=900 tests/server/features/test_band_power.py tests/release/test_formats.py

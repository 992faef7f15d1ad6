#!/usr/bin/env bash
# The kernels' tests and test_windows.py under Wine, built with MinGW. Wine says nothing of Windows' timing.
set -euo pipefail
work=$PWD/build/windows
source tests/platforms/common.sh
need wine "Debian's wine and wine64"
need x86_64-w64-mingw32-gcc "Debian's gcc-mingw-w64-x86-64-win32"
need micromamba "micromamba, which installs conda-forge's Python for Windows"
# That Python brings Microsoft's C library. Wine's own lacks functions that NumPy calls.
export WINEPREFIX=$work/wine WINEDEBUG=-all WINEDLLOVERRIDES="mscoree,mshtml=;ucrtbase=n,b"
export WINEPATH=Z:$work/python/Library/bin PYTHONPATH=Z:$work/site

if [[ ! -e $work/python/bcryptprimitives.dll ]]; then
    micromamba create -y -q -p "$work/python" --override-channels -c conda-forge --platform win-64 python=3.11
    wine wineboot --init && wine winecfg -v win10
    x86_64-w64-mingw32-gcc -shared tests/platforms/bcryptprimitives.c -ladvapi32 -o "$work/python/bcryptprimitives.dll"
fi
install_libraries --platform win_amd64 colorama tzdata

# MinGW does not align the stack for AVX.
install_spikeband .pyd x86_64-w64-mingw32-gcc -DMS_WIN64 -I"$work/python/include" -Wa,-muse-unaligned-vector-move \
    -Wl,--whole-archive "$work/python/python311.dll" -Wl,--no-whole-archive -static-libgcc

mkdir -p "$WINEPREFIX/dosdevices/unc/server/share"
wine "$work/python/python.exe" -m pytest -q -p no:cacheprovider -o timeout=600 "$@" \
    tests/server/features/test_band_power.py tests/platforms/test_windows.py </dev/null 2>&1 | cat

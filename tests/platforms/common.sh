# What windows.sh and arm.sh share. They run from the checkout's root, with `work` as their own folder.
python=.venv/bin/python

# need PROGRAM WHAT_PROVIDES_IT
need() {
    command -v "$1" >/dev/null || { echo "This needs $2." >&2; exit 1; }
}

# install_libraries PIP_ARGUMENTS...
install_libraries() {
    [[ -e $work/site/installed ]] && return
    $python - >"$work/requirements.txt" <<'END'
import tomllib
needed = tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"]
print(*(each for each in needed if "uvloop" not in each), "hypothesis", "pytest", "pytest-asyncio", "pytest-timeout", sep="\n")
END
    $python -m pip install -q --no-compile --target "$work/site" --python-version 3.11 --only-binary :all: \
        -r "$work/requirements.txt" "$@"
    touch "$work/site/installed"
}

# install_spikeband SUFFIX COMPILER ARGUMENTS...   It compiles the C that Cython has written for this machine.
install_spikeband() {
    local suffix=$1 source
    shift
    rm -rf "$work"/site/spikeband*
    cp -r server/spikeband clients/spikeband_clients analysis/spikeband_analysis .venv/lib/*/site-packages/spikeband-*.dist-info "$work/site"
    mkdir -p "$work/kernels" && cp cython_ext/spikeband_kernels/__init__.py "$work/kernels"
    for source in cython_ext/spikeband_kernels/*.c; do
        local built=$work/kernels/$(basename "$source" .c)$suffix
        if [[ ! -e $built || -n $(find "$source" cython_ext/spikeband_kernels/*.h -newer "$built") ]]; then
            printf '%s\0' "$source" -o "$built"
        fi
    done | xargs -0 -r -n 3 -P "$(nproc)" "$@" -shared -O2 -ffp-contract=off -Icython_ext/spikeband_kernels
    cp -r "$work/kernels" "$work/site/spikeband_kernels"
}

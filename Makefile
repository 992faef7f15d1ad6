# Each target sets up what it needs in .venv. It takes Python 3.11 or later and a C compiler.
PYTHON ?= $(shell for each in python3 python3.14 python3.13 python3.12 python3.11; do \
	$$each -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$each && break; done)
BIN := .venv/bin
BUILD := pyproject.toml setup.py $(wildcard cython_ext/*/*.pyx cython_ext/*/*.pxd cython_ext/*/*.h)
# Bytecode is cached on first use. The tests start hundreds of processes, which is slow without it.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test test-long test-windows test-arm lint docs lstm figures netlist bench soak fuzz clean

demo: .venv/installed
	$(BIN)/spikeband demo

quick: lint
	$(BIN)/pytest -n 2 -m "not slow and not long"

test: .venv/installed-dev
	$(BIN)/pytest -n 3 -m "not long"

test-long: .venv/installed-dev
	$(BIN)/pytest -n 3 -m long

# Each says which packages it needs.
test-windows test-arm: test-%: .venv/installed
	bash tests/platforms/$*.sh

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

# The manual as a site, in build/manual. A warning is an error.
docs: .venv/installed-dev
	$(BIN)/sphinx-build --fail-on-warning --quiet docs build/manual

# PyTorch is no dependency. Where pip would take a CUDA build, name a CPU one in TORCH.
TORCH ?= torch==2.13.0
lstm: .venv/installed-onnx
	$(BIN)/pip install --no-compile $(TORCH) onnxscript
	$(BIN)/python examples/lstm.py
	$(BIN)/python benchmarks/recurrent.py

# The manual's plots and screenshots. It needs Chromium.
figures: .venv/installed-dev
	$(BIN)/python docs/plots.py
	$(BIN)/python docs/screenshots.py

# The implant's synthesised netlists against its integer model. docs/implant.md names the packages that it needs.
netlist: .venv/installed-dev
	$(BIN)/pytest tests/netlists.py

bench: .venv/installed-bench
	for each in kernel features decoder server pipeline external bridges control guard lost_control self_comparison real_user pointing days replay_memory long_day; do \
		env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python benchmarks/$$each.py || exit; done

soak: .venv/installed-dev
	PYTHONPATH=tests $(BIN)/python tests/soak.py --minutes 10

# It needs clang with its fuzzer: on Debian, the packages clang and libclang-rt-dev.
FUZZ_S ?= 600
fuzz:
	mkdir -p build/fuzz
	printf '\203\241v\001\254first_sample\315\001\002\247sent_ns\317abcdefgh' > build/fuzz/seed
	clang -g -O1 -fsanitize=fuzzer,address,undefined -fno-sanitize-recover=all -Icython_ext/spikeband_kernels \
		tests/fuzz_header.c -o build/fuzz_header
	build/fuzz_header -max_total_time=$(FUZZ_S) -max_len=600 -artifact_prefix=build/ build/fuzz

clean:
	rm -rf .venv build dist cython_ext/*/*.c cython_ext/*/*.so

$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "spikeband needs Python 3.11 or later: make PYTHON=/path/to/python"; exit 1; }
	$(PYTHON) -m venv .venv

.venv/installed: $(BUILD) | $(BIN)/pip
	@echo "== Installing the libraries and compiling the kernels. This takes a minute or two, once."
	$(BIN)/pip install --no-compile --editable .
	@touch $@

# By name, pip adds the extra's libraries to what is installed above, and compiles nothing again.
.venv/installed-%: .venv/installed
	@echo "== Installing the $* tools."
	$(BIN)/pip install --no-compile 'spikeband[$*]'
	@touch $@

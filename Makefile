# Each target sets up what it needs, in a virtual environment of its own.
PYTHON ?= python3
TORCH ?= torch==2.13.0
CUDA_TORCH ?= torch==2.14.1
OLDEST_TORCH ?= torch==2.9.0
GPU_PYTHON ?= 3.12
RELEASE ?= 7a8616b
CONDA ?= micromamba
CLANG ?= clang++
BIN := .venv/bin
NATIVE := $(wildcard csrc/*/* torchsnap/_native/*.py) setup.py pyproject.toml
OUR_CPP := $(wildcard csrc/*/*.h csrc/*/*.cpp csrc/*/*.cu csrc/*/*.cuh tests/native/*.cpp \
	tests/ptx/*.h tests/ptx/*.cpp tests/ptx/*.cu examples/cpp/*.cpp benchmarks/*.cpp)

TESTING := .venv/extra-test .venv/extra-torchsim .venv/extra-metatomic
IN_PARALLEL := -n auto --maxprocesses 4 --dist loadgroup

.PHONY: demo test test-all test-slow test-manual test-ptx test-sanitized test-devices lint docs \
	test-newest test-oldest gpu-bundle test-cuda-build test-arm test-clang test-install test-cluster \
	conda-lammps fuzz benchmark against-release

demo: .venv/installed
	@$(BIN)/python examples/demo.py

test: $(TESTING)
	$(BIN)/python -m pytest $(IN_PARALLEL) -m "not slow" $(ARGS)

# No test is in two of these jobs with the same backend, and `make -j` runs them side by side.
test-all: test test-slow test-manual test-ptx test-sanitized test-devices

test-slow: $(TESTING)
	$(BIN)/python -m pytest $(IN_PARALLEL) -m slow --ignore tests/test_docs.py $(ARGS)

test-manual: $(TESTING)
	$(BIN)/python -m pytest $(IN_PARALLEL) tests/test_docs.py $(ARGS)

# These three change what the ops run on, so each needs a process of its own.
test-ptx: $(TESTING)
	$(BIN)/python -m pytest --ptx -m kernels -o "python_files=test_*.py check_kernels.py check_faults.py" $(ARGS)

# Output is not captured, since a sanitizer's report ends the process.
test-sanitized: $(TESTING)
	$(BIN)/python -m tests.native.sanitized -s -m kernels -o "python_files=test_*.py check_sanitized.py" $(ARGS)

test-devices: $(TESTING)
	$(BIN)/python -m pytest tests/native/check_devices.py $(ARGS)

lint: .venv/extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/clang-format --dry-run --Werror $(OUR_CPP)
	ls csrc/core/*.cpp csrc/cpu/*.cpp | xargs -P 2 -I {} $(BIN)/clang-tidy --quiet {} -- \
		-std=c++20 -Icsrc -Wno-deprecated-declarations

docs: .venv/extra-docs
	$(BIN)/sphinx-build -q -W --keep-going -E -d build/doctrees docs build/docs

# The releases of metatomic and TorchSim lag behind torch's.
WITHOUT_LAGGING := -k "not metatomic and not python-engines and not TorchSim" \
	--ignore tests/engines/test_torch_sim.py

test-newest: OTHER_TORCH = --upgrade torch
test-newest: LEFT_OUT = $(WITHOUT_LAGGING)
test-oldest: OTHER_TORCH = "$(OLDEST_TORCH)"
test-oldest: EXTRAS = ,metatomic,torchsim
# torch 2.9 cannot define a device in Python.
test-oldest: JOBS = $(if $(findstring 2.9,$(OLDEST_TORCH)),-o test-devices) test-all
JOBS = test-all

# Each in an environment and a copy of the checkout of its own, since the tests import the checkout.
test-newest test-oldest: test-%:
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/pip install -q --no-compile "setuptools>=77" ninja numpy $(OTHER_TORCH)
	rm -rf build/$*/checkout && mkdir -p build/$*/checkout
	git ls-files -z --cached --others --exclude-standard | xargs -0 cp -a --parents -t build/$*/checkout
	cd build/$*/checkout && TORCHSNAP_CUDA=0 TORCHSNAP_BUILD_DIR=../native \
		$(CURDIR)/.venv-$*/bin/pip install -q --no-compile --no-build-isolation -e ".[test$(EXTRAS)]" \
		"$$($(CURDIR)/.venv-$*/bin/pip freeze | grep ^torch==)"
	TORCHSNAP_CUDA=0 PYTEST_ADDOPTS='$(LEFT_OUT)' \
		$(MAKE) -k -C build/$*/checkout BIN=$(CURDIR)/.venv-$*/bin TESTING= $(JOBS)

# Wheels for a GPU host without a network: all that it needs, less the large ones that it has.
gpu-bundle:
	rm -rf build/gpu-bundle
	$(PYTHON) -m pip download -q -d build/gpu-bundle --only-binary=:all: --python-version $(GPU_PYTHON) \
		$(foreach glibc,_2_28 _2_27 _2_17 2014,--platform manylinux$(glibc)_x86_64) \
		"setuptools>=77,<82" pytest pytest-xdist vesin $$($(PYTHON) -c "$(DEPENDENCIES)")
	cd build/gpu-bundle && rm numpy-* scipy-* matplotlib-* pillow-* fonttools-* contourpy-* kiwisolver-*
	du -sh build/gpu-bundle

DEPENDENCIES := import tomllib; \
	needed = tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies']; \
	print(*(entry for entry in needed if not entry.startswith('torch')))

# Needs nvcc, but no GPU. It starts from a copy of the CPU build, whose kernels it shares.
test-cuda-build: .venv/extra-test .venv-cuda/ready
	rm -rf build/wheel
	test -d build/cuda || cp -a build/native build/cuda
	TORCHSNAP_CUDA=1 TORCHSNAP_BUILD_DIR=build/cuda TORCH_CUDA_ARCH_LIST="7.5;8.0;9.0;10.0" \
		.venv-cuda/bin/pip wheel -q --no-build-isolation --no-deps -w build/wheel .
	.venv-cuda/bin/pip install -q --force-reinstall --no-deps build/wheel/*.whl
	$(BIN)/python -m pytest -n 2 tests/packaging/check_cuda_wheel.py

# Needs Debian's g++-aarch64-linux-gnu and qemu-user.
test-arm: .venv/extra-test
	$(BIN)/python -m pytest tests/native/check_arm.py $(ARGS)

# Needs clang 16 or newer, with its OpenMP. It builds a copy of the checkout, and times the two in turn.
test-clang: .venv/extra-test
	mkdir -p build/clang
	cp -a README.md pyproject.toml setup.py csrc tests torchsnap build/clang
	cd build/clang && CXX=$(CLANG) TORCHSNAP_CUDA=0 $(CURDIR)/$(BIN)/python setup.py -q build_ext --inplace
	cd build/clang && $(CURDIR)/$(BIN)/python -m pytest $(IN_PARALLEL) -m kernels
	$(BIN)/python -m benchmarks.against_release build/clang $(ARGS)

# Each way of installing, with pip's isolated build. It takes up to an hour.
test-install: .venv/extra-test
	TORCH="$(TORCH)" $(BIN)/python -m pytest tests/packaging/check_install.py $(ARGS)

# torch-cluster compiles for up to half an hour.
test-cluster: .venv/extra-test
	$(BIN)/pip install -q --no-build-isolation torch-cluster
	$(BIN)/python -m pytest tests/packaging/check_torch_cluster.py

fuzz: .venv/extra-test
	$(BIN)/pip install -q atheris
	$(BIN)/python -m tests.fuzzing $(ARGS)

# It has PACE and MTP, which PyPI's build lacks. Tests and benchmarks use it once it is there.
conda-lammps: build/conda-lammps/bin/lmp

build/conda-lammps/bin/lmp:
	$(CONDA) create -q -y -p $(CURDIR)/build/conda-lammps -c conda-forge 'lammps=2025.07.22=cpu*nompi*'

benchmark: .venv/extra-test .venv/extra-benchmark
	$(BIN)/python -m benchmarks $(ARGS)

against-release: .venv/extra-test build/release/$(RELEASE)/torchsnap/lib
	$(BIN)/python -m benchmarks.against_release build/release/$(RELEASE) $(ARGS)

build/release/%/torchsnap/lib: | .venv/ready
	mkdir -p build/release/$*
	git archive $* | tar -x -C build/release/$*
	cd build/release/$* && $(CURDIR)/$(BIN)/python setup.py -q build_ext --inplace

# pip's output goes to a log, which is shown only if it fails.
LOGGED = > $@.log 2>&1 || { cat $@.log; exit 1; }

.venv/ready:
	@echo "Setting up .venv with torch."
	@$(PYTHON) -m venv .venv
	@$(BIN)/pip install --upgrade pip "setuptools>=77" ninja numpy "$(TORCH)" $(LOGGED)
	@touch $@

.venv/installed: .venv/ready $(NATIVE)
	@echo "Compiling torchsnap; this takes a few minutes."
	@$(BIN)/pip install --no-build-isolation -e . $(LOGGED)
	@touch $@

.venv/extra-%: .venv/installed
	@echo "Installing the packages of the extra '$*'."
	@$(BIN)/pip install --no-build-isolation -e ".[$*]" $(LOGGED)
	@touch $@

# calorine comes only as source, and needs the isolated build that the rule above turns off.
.venv/extra-benchmark: .venv/calorine
.venv/calorine: .venv/ready
	@$(BIN)/pip install calorine $(LOGGED)
	@touch $@

.venv-cuda/ready:
	$(PYTHON) -m venv .venv-cuda
	.venv-cuda/bin/pip install -q --no-compile "setuptools>=77" "$(CUDA_TORCH)" \
		ase xopen filelock ninja pyyaml spglib threadpoolctl tqdm pytest vesin sympy "lammps[mpi]==2025.7.22.4.0"
	touch $@

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TORCH := $(shell grep '^torch==' constraints.txt)

# `make install CUDA=cu126` chooses torch's build, and the environment remembers it. See docs/cluster.md.
CUDA := $(shell cat $(VENV)/cuda 2>/dev/null)
TORCH_INDEX ?= https://download.pytorch.org/whl/$(CUDA)
ifneq ($(filter-out cpu cu1%,$(CUDA)),)
$(error CUDA is "$(CUDA)". Give cu126, cu130, cu132 or cpu)
endif
# A Mac has only one build, which has no label.
BUILD := $(TORCH)$(if $(filter Darwin-cpu,$(shell uname)-$(CUDA)),,+$(CUDA))
CHOSEN := $(if $(CUDA),$(VENV)/$(subst ==,-,$(BUILD)))

.PHONY: install demo check test lint gpu-check

install: $(VENV)/installed

# torch goes first and alone, so that a build which is there already (CPU or CUDA) is kept.
$(VENV)/installed: pyproject.toml constraints.txt $(CHOSEN)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(TORCH)
	$(BIN)/pip install --quiet -c constraints.txt -e '.[cluster,dev]'
	touch $@

# The dry run fails for a build that does not exist, before anything is removed. NVIDIA's packages
# for CUDA 12 and 13 overwrite each other's files, so those of the former build go with it.
$(VENV)/torch-%:
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --dry-run --no-deps --index-url $(TORCH_INDEX) $(BUILD)
	rm -f $(VENV)/torch-* $(VENV)/installed
	echo $(CUDA) >$(VENV)/cuda
	$(BIN)/pip uninstall --quiet --yes torch $$($(BIN)/pip freeze | grep -o '^nvidia-[a-z0-9-]*')
	$(BIN)/pip install --quiet --index-url $(TORCH_INDEX) $(BUILD)
	touch $@

demo: install
	$(BIN)/somnobench demo

# Before each commit: all but the tests that start Ray, a server or a browser, or that take long.
check: lint
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow" $(ARGS)

test: install
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

# It installs nothing: without the environment, PYTHON needs only the libraries that docs/cluster.md names.
gpu-check:
	PYTHONPATH=platform:models:dashboards:$$PYTHONPATH \
		$(firstword $(wildcard $(BIN)/python) $(PYTHON)) benchmarks/gpu_check.py $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

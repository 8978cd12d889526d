PYTHON ?= python3
BAGS ?= fixtures
VENV := .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint requirements.lock
# A home inside the checkout, so that trying ICAT leaves nothing elsewhere.
RUN_HOME := $(or $(ICAT_HOME),.icat)

KERNEL := icat_plugin/treappad/tree/kernel

.PHONY: run kernel test docs torture bench lock clean

# The audit runs even if a bag is refused, since that is when it says which files changed.
run: $(VENV)/.runtime
	@$(BIN)/icat --home "$(RUN_HOME)" register $(BAGS); registered=$$?; \
	$(BIN)/icat --home "$(RUN_HOME)" audit && exit $$registered

# An install goes on without the kernel if it cannot be compiled. This does not.
kernel: $(VENV)/.dev
	@$(BIN)/python hatch_build.py || { \
		scripts/install-programs gcc libc6-dev libssl-dev python3-dev && $(BIN)/python hatch_build.py; }

test: kernel
	@scripts/install-programs redis-server chromium 7z hashdeep pbzip2 pigz zip zstd
	@scripts/install-from-conda old-libraries sqlite=3.34.0 xz=5.2.5
	@scripts/install-from-conda object-store seaweedfs=4.18 rclone
	$(BIN)/tox run

docs: $(VENV)/.runtime
	$(INSTALL) --editable '.[docs]'
	$(BIN)/mkdocs build
	@echo "The manual is at site/index.html."

torture: kernel
	$(INSTALL) --editable '.[fuzz]'
	$(BIN)/python -m tests.torture $(ARGS)

bench: kernel
	@scripts/install-programs 7z hashdeep openssl
	@scripts/install-from-conda object-store seaweedfs=4.18 rclone
	$(INSTALL) --editable '.[bench,dev]'
	$(BIN)/python -m benchmarks $(ARGS)

lock: $(VENV)/.runtime
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate \
		--extra dev --extra bench --extra docs pyproject.toml --output-file requirements.lock

clean:
	rm -rf $(VENV) .conda .tox dist site $(KERNEL)/*.so

$(VENV)/.runtime: pyproject.toml requirements.lock hatch_build.py $(wildcard $(KERNEL)/*.pyx $(KERNEL)/*.pxi)
	@PYTHON=$(PYTHON) scripts/make-venv $(VENV)
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.dev: $(VENV)/.runtime
	$(INSTALL) --editable '.[dev]'
	@touch $@

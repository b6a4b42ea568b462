# Every target sets up what it needs: missing system packages, then a virtual environment.

PYTHON ?= python3
VENV := .venv
BIN := $(CURDIR)/$(VENV)/bin
CHECKED := build/checked
OLDEST := build/oldest
export PATH := $(BIN):$(PATH)

PIP := -m pip --disable-pip-version-check install --quiet
EDITABLE := "$(BIN)/python" $(PIP) --no-build-isolation -Cbuild-dir=build/dev
PYTEST := -m pytest -q -n auto --maxprocesses 4 $(TESTS)
BUILD_TOOLS := "meson-python>=0.18" "meson>=1.3" ninja
SITE_PACKAGES := -c "import sysconfig; print(sysconfig.get_path('purelib'))"

.PHONY: help demo test lint test-plain test-checked test-oldest wheel bench audit stub clean
.NOTPARALLEL:

help:
	@echo "make demo    solve the stirred tank reactor and save reactor.png"
	@echo "make test    run the linters, then the tests on the normal build and on one with run-time checks"
	@echo "make test-oldest   run the tests with the oldest NumPy and SciPy that are allowed"
	@echo "make wheel   build a self-contained wheel in wheelhouse/ and try it in a clean environment"
	@echo "make bench   time dynowrap beside its peers"
	@echo "make audit   hunt for false successes among 10,000 generated problems"
	@echo "make stub    rewrite python/dynowrap/_core.pyi after a change to a shim's arguments"
	@echo "make clean   remove the builds and the virtual environment"

demo: $(VENV)/has-package
	@"$(BIN)/python" examples/reactor.py

test: lint test-plain test-checked

lint: $(VENV)/has-test-tools
	ninja -C build/dev --quiet
	"$(BIN)/ruff" check .
	"$(BIN)/mypy"
	"$(BIN)/fortitude" check fortran

test-plain: $(VENV)/has-test-tools
	"$(BIN)/python" $(PYTEST)

# An ordinary install built with -fcheck=all, in an environment that borrows all other packages from the first.
test-checked: $(VENV)/has-test-tools
	"$(BIN)/python" -m venv --clear --without-pip $(CHECKED)/venv
	"$(BIN)/python" $(SITE_PACKAGES) > "$$($(CHECKED)/venv/bin/python $(SITE_PACKAGES))/borrowed.pth"
	$(CHECKED)/venv/bin/python $(PIP) --no-build-isolation --no-deps --ignore-installed \
		-Cbuild-dir=$(CHECKED)/meson -Csetup-args=-Dchecks=true -Csetup-args=-Doptimization=2 .
	$(CHECKED)/venv/bin/python $(PYTEST)

# An ordinary install in an environment of its own, built with the oldest NumPy's f2py too.
test-oldest:
	@sh tools/system_packages.sh "$(PYTHON)"
	test -x $(OLDEST)-venv/bin/pip || "$(PYTHON)" -m venv $(OLDEST)-venv
	export PATH="$(CURDIR)/$(OLDEST)-venv/bin:$$PATH" && oldest=$$(python tools/oldest.py) && \
		python $(PIP) $(BUILD_TOOLS) $$oldest && \
		python $(PIP) --no-build-isolation -Cbuild-dir=$(OLDEST) ".[test]" $$oldest && \
		python $(PYTEST)

# The sdist holds what is committed, and the wheel is built from the sdist.
wheel: $(VENV)/has-build-tools
	"$(BIN)/python" $(PIP) build auditwheel patchelf
	rm -rf dist wheelhouse
	"$(BIN)/python" -m build
	"$(BIN)/auditwheel" repair --wheel-dir wheelhouse dist/*.whl
	clean=$$(mktemp -d) && trap 'rm -rf "$$clean"' EXIT && "$(BIN)/python" -m venv "$$clean" && \
		"$$clean/bin/python" $(PIP) "$$(echo wheelhouse/*.whl)[plot]" && "$$clean/bin/python" tools/check_wheel.py

bench: $(VENV)/has-package
	"$(BIN)/python" $(PIP) casadi
	"$(BIN)/python" benchmarks/run.py

audit: $(VENV)/has-package
	OPENBLAS_NUM_THREADS=1 "$(BIN)/python" tools/audit.py

stub: $(VENV)/has-build-tools
	"$(BIN)/python" tools/write_stub.py

clean:
	rm -rf $(VENV) build dist wheelhouse

$(VENV)/has-build-tools:
	@sh tools/system_packages.sh "$(PYTHON)"
	@echo "Making a virtual environment in $(VENV)."
	@test -x "$(BIN)/pip" || "$(PYTHON)" -m venv $(VENV)
	@"$(BIN)/python" $(PIP) $(BUILD_TOOLS) "numpy>=2.0"
	@touch $@

$(VENV)/has-package: $(VENV)/has-build-tools pyproject.toml
	@echo "Compiling dynowrap, which takes a few minutes the first time."
	@$(EDITABLE) --editable ".[plot]"
	@touch $@

# Warnings are errors here, but not for the demo, which a newer compiler's new warnings must not stop.
$(VENV)/has-test-tools: $(VENV)/has-build-tools pyproject.toml
	@echo "Compiling dynowrap with warnings as errors, and installing the test tools."
	@$(EDITABLE) -Csetup-args=-Dwerror=true --editable ".[plot,test,lint,bench]"
	@touch $(VENV)/has-package $@

# Each target makes the virtual environment that it needs. ARGS goes to the demo or to pytest,
# and PYTHON names the interpreter:  make test ARGS='-m "not kafka"' PYTHON=python3.12

PYTHON ?= python3

# The demo has an environment of its own, so that it does not wait for the development tools.
DEMO := .venv-demo
DEV := .venv-dev
BUILD_INPUTS := pyproject.toml constraints.txt setup.py build_ffi.py
BUILD_INPUTS += $(wildcard csrc/*.[ch] csrc/*/*.[ch])

C_FILES := $(wildcard csrc/*.[ch] csrc/*/*.[ch] benchmarks/*.c tests/*/native/*.[ch])
BIOME := npx --yes @biomejs/biome@2.6.11

.PHONY: help demo test lint docs format wheel lock toolchain
# Both environments compile the kernel into this tree.
.NOTPARALLEL:

help:
	@echo 'make demo   stream a sensor network through Kafka (ARGS=--exit ends after the table)'
	@echo 'make test   run the tests'
	@echo 'make lint   check style, types and import layers'
	@echo 'make docs   build the manual as a site in build/site, and check its links'
	@echo 'make format format the Python, C, JavaScript and CSS'
	@echo 'make wheel  build a wheel in dist/, which installs with no compiler'
	@echo 'make lock   bring constraints.txt into line with pyproject.toml (needs uv)'

demo: $(DEMO)/installed
	$(DEMO)/bin/gmstream demo $(ARGS)

# The Kafka tests mostly wait, so three processes suit even two cores.
test: $(DEV)/installed
	. $(DEV)/bin/activate && python -m pytest --numprocesses=3 --dist=loadfile --no-loadscope-reorder $(ARGS)

lint: $(DEV)/installed
	$(DEV)/bin/ruff check
	$(DEV)/bin/ruff format --check
	$(DEV)/bin/mypy
	$(DEV)/bin/lint-imports
	$(DEV)/bin/clang-format --dry-run --Werror $(C_FILES)
	ls csrc/*.c csrc/*/*.c | xargs -P2 -I{} $(DEV)/bin/clang-tidy --quiet {} -- -std=gnu11 -Icsrc \
	    -isystem "$$($(DEV)/bin/python -c 'import sysconfig; print(sysconfig.get_path("include"))')"
	$(BIOME) ci --error-on-warnings
	@if command -v actionlint; then actionlint; else echo 'No actionlint: .github/ is not checked.'; fi

format: $(DEV)/installed
	$(DEV)/bin/ruff check --select I --fix
	$(DEV)/bin/ruff format
	$(DEV)/bin/clang-format -i $(C_FILES)
	$(BIOME) format --write

# `build` makes the wheel from the sdist. On Linux, auditwheel then tags it with the oldest glibc
# that has its symbols.
wheel: $(DEV)/installed
	rm -rf dist
ifeq ($(shell uname),Linux)
	CPPFLAGS='-include $(CURDIR)/.ci/old_glibc.h' $(DEV)/bin/python -m build --quiet
	. $(DEV)/bin/activate && auditwheel repair --wheel-dir dist dist/*-linux_*.whl
	rm dist/*-linux_*.whl
else
	$(DEV)/bin/python -m build --quiet
endif

# The pages are copied with the files that they link to, so that one link serves GitHub and the site.
# In a table's code, GitHub needs a backslash before a bar, and the site would show it.
docs: $(DEV)/installed
	rm -rf build/pages && mkdir -p build/pages
	grep -rhoE --include='*.md' '\]\([^)#:]+' *.md docs | sed -E 's|^..(\.\./)*||' | sort -u \
	    | while read -r path; do test ! -f "$$path" || echo "$$path"; done \
	    | tar -cf - -T - | tar -xf - -C build/pages
	cp -R *.md docs build/pages
	perl -pi -e 's/`.*?`/$$& =~ s{\\\|}{|}gr/ge if /^\|/' build/pages/docs/*.md
	$(DEV)/bin/zensical build --strict --clean

# Without ARGS=--upgrade, every version that still fits is kept.
lock:
	uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 --quiet \
	    --no-annotate --custom-compile-command 'make lock' --output-file constraints.txt $(ARGS)

$(DEV)/installed: EXTRAS := [dev]
$(DEMO)/installed $(DEV)/installed: $(BUILD_INPUTS) | toolchain
	@echo 'Installing gmstream into $(@D) and compiling its kernel. The first time takes a while.'
	@test -x $(@D)/bin/pip || $(PYTHON) -m venv $(@D)
	@$(@D)/bin/python -m pip install --quiet --disable-pip-version-check \
	    --constraint constraints.txt --editable '.$(EXTRAS)'
	@$(@D)/bin/python -m compileall -q gmstream  # pip leaves that out of an editable install
	@touch $@

# Left to pip, each of these faults ends in a page of traceback. Any Python can parse this.
define CHECK_TOOLCHAIN
import os, shutil, sys, sysconfig
if sys.version_info < (3, 11):
    sys.exit("gmstream needs Python 3.11 or later, and %s is %d.%d. Name a newer one, as in "
             "`make demo PYTHON=python3.12`." % (sys.executable, sys.version_info[0], sys.version_info[1]))
compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
if not shutil.which(compiler):
    sys.exit("gmstream needs a C compiler, and there is no `%s`. Install one (Debian: `apt install "
             "gcc`; macOS: `xcode-select --install`) or name one in CC." % compiler)
if not os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h")):
    sys.exit("gmstream needs Python's C headers, and %s has none. Install them (Debian: "
             "`apt install python3-dev`)." % sys.executable)
endef

toolchain: export SCRIPT = $(CHECK_TOOLCHAIN)
toolchain:
	@command -v $(PYTHON) >/dev/null || \
	    { echo 'gmstream needs Python 3.11 or later, and there is no `$(PYTHON)`.' >&2; exit 1; }
	@$(PYTHON) -c "$$SCRIPT"

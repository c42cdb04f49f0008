PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
# Otherwise glibc gives back each large tensor's pages, and the next must fault them in again.
KEEP_MEMORY := MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=1000000000

.PHONY: install demo docs serve-docs tutorial lint test

install: $(READY)

# pip would compile on one core, and the packages' own tests too. A few files are for newer Pythons.
$(READY): requirements.txt pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --requirement requirements.txt
	$(BIN)/python -m compileall -qq -j 0 -x '/tests/' .venv/lib || true
	$(BIN)/pip install --quiet --no-deps --editable .
	touch $@

# A second demo gets a folder of its own.
demo: $(READY)
	$(BIN)/torchfjm fit configs/pbc.yaml $(if $(wildcard runs/pbc),--output runs/pbc-$(shell date +%Y%m%d-%H%M%S))

docs: $(READY)
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build

serve-docs: docs
	$(BIN)/python -m http.server --bind 127.0.0.1 --directory build/site 8000

# Runs the code of the tutorials, and rewrites their output and figures.
tutorial: $(READY)
	$(BIN)/python docs/tools/transcript.py docs/trial.md
	$(BIN)/python docs/tools/transcript.py docs/prediction.md

lint: $(READY)
	$(BIN)/pip check
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --num-workers 2
	$(BIN)/lint-imports

test: $(READY)
	$(MAKE) --jobs 2 lint docs
	$(KEEP_MEMORY) $(BIN)/pytest -q --numprocesses 2 --dist worksteal

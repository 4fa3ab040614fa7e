PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint bench soak lives

demo: .venv/demo.installed
	$(BIN)/flowmeter2mqtt demo $(ARGS)

# The end-to-end tests mostly wait, so more workers than cores pay off.
test: .venv/test.installed
	$(BIN)/pytest -n 8 --dist worksteal -m "not slow" --ignore tests/end_to_end/home_assistant $(ARGS)

test-slow: .venv/test.installed .venv/browser.installed
	$(BIN)/pytest -n 3 --dist worksteal -m slow --ignore tests/end_to_end/home_assistant $(ARGS)

lint: .venv/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: .venv/test.installed
	$(BIN)/python -m tests.measure.bench $(ARGS)

soak: .venv/test.installed
	$(BIN)/python -m tests.measure.soak $(ARGS)

lives: .venv/test.installed
	$(BIN)/python -m tests.history.lives $(ARGS)

.venv/%.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	@touch $@

$(BIN)/pip:
	$(PYTHON) -m venv .venv

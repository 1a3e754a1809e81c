PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed

.PHONY: demo test lint benchmarks

demo: $(INSTALLED)
	$(BIN)/gridpp demo

test: $(INSTALLED)
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: $(INSTALLED)
	for name in fit tables krige tiles_accuracy coefficients predict predict_accuracy \
	    climatology climatology_speed climatology_accuracy climatology_stations plus_form plus_accuracy \
	    storm_form storm_skill storm_sanity storm_speed hourly places members failures faults ireland mean_wind_form \
	    ensemble_tables ensemble_speed maxstable_choice maxstable_skill maxstable_recovery maxstable_speed \
	    angular_tables angular_calibration angular_speed dynamic_tables dynamic_simulation dynamic_speed; \
	    do $(BIN)/python -m benchmarks.$$name || exit; done
	$(BIN)/python -m benchmarks.angular_tables --withheld 3 extreme-angular
	for part in length workers domain; do $(BIN)/python -m benchmarks.scale $$part || exit; done

$(INSTALLED): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

# Every target first finds Firedrake, or sets it up, through tools/run.
RUN = tools/run

.PHONY: demo test test-slow lint docs bench verification environment environment-from-source

demo:
	@$(RUN) python demos/wave_packet.py

test:
	@$(RUN) tools/test quick $(ARGS)

test-slow:
	@$(RUN) tools/test slow $(ARGS)

lint:
	@$(RUN) python -m ruff check .
	@$(RUN) python -m mypy
	@$(RUN) lint-imports --no-cache --no-logo

docs:
	@$(RUN) python tools/environment/install_missing.py --docs
	@$(RUN) python -m sphinx -q -W --keep-going -E -c tools/manual docs build/docs
	@echo "Open build/docs/index.html"

bench:
	@$(RUN) python tools/environment/install_missing.py --bench
	@$(RUN) python -m tools.bench $(ARGS)

verification:
	@$(RUN) python -m tools.verification $(ARGS)

environment:
	@$(RUN) python -c "import sys; print('Firedrake is ready in', sys.prefix)"

environment-from-source:
	@SLDG_FD_FROM_SOURCE=1 $(MAKE) --no-print-directory environment

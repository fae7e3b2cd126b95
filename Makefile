# Every target first finds Firedrake, or builds it, through tools/run.
RUN = tools/run

.PHONY: demo test lint bench verification environment

demo:
	@$(RUN) python demos/wave_packet.py

test:
	@$(RUN) tools/test $(ARGS)

lint:
	@$(RUN) python -m ruff check .
	@$(RUN) python -m mypy
	@$(RUN) lint-imports --no-cache --no-logo

bench:
	@$(RUN) python -m tools.bench $(ARGS)

verification:
	@$(RUN) python -m tools.verification $(ARGS)

environment:
	@$(RUN) python -c "import sys; print('Firedrake is ready in', sys.prefix)"

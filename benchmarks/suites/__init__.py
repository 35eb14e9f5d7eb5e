"""One suite a module, each with `run(bench)` and a one-line docstring."""

"""Benchmarks: `python -m benchmarks.NAME`. docs/benchmarks.md lists them."""

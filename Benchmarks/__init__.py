"""Accuracy and speed beside the peers. Each module prints tables of docs/benchmarks.md."""

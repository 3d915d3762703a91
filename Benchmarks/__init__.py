"""Accuracy and speed beside the peers. Each module prints tables of docs/benchmarks.md."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command line does

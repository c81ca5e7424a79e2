"""Run a benchmark from the repository's root, as in ``python -m benchmarks.default.awkward``."""

import os

# Each numerical library gets one thread. That only counts before NumPy and PyTorch load.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

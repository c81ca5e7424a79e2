"""The size and the speed of a study's ONNX file, beside `Study.predict`.

python -m benchmarks.speed.surrogate
"""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import onnxruntime
from scipy import stats

from benchmarks import harness
from benchmarks.speed.studies import MEDIUM, USUAL, points, told
from botorch_levelset import Study


def timed(job, *arguments):
    start = time.process_time()
    return job(*arguments), time.process_time() - start


def studies():
    for size in (USUAL, MEDIUM):
        yield str(size), told(size), points(size, 10_000, seed=1)
    study = Study(
        {"x0": (0, 1), "x1": (0, 1)},
        environment={"load": stats.norm(0.5, 0.1)},
        target="probability(y < 0) <= 0.01",
        seed=0,
    )
    study.run(lambda x: x[0] + x[1] ** 2 - x[2], 40, 5, progress=False)
    yield "40 runs, 2 inputs and a probability over a third", study, points(USUAL, 100, 1)[:, :2]


def rows():
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    for name, study, X in studies():
        with tempfile.TemporaryDirectory() as folder:
            study.write_surrogate(path := Path(folder, "model.onnx"))
            content = path.read_bytes()
        session, loading = timed(onnxruntime.InferenceSession, content, options)
        given = {f"x{j}": column.contiguous().numpy() for j, column in enumerate(X.T)}
        found, seconds = timed(session.run, None, given)
        expected, own = timed(study.predict, X)
        pairs = zip(found, expected.values(), strict=False)
        difference = max(abs(a - b).max() / (np.ptp(b) or 1) for a, b in pairs)
        yield {
            "Study": name,
            "Size": f"{len(content) / 1e6:.1f} MB",
            "Loading": f"{loading:.1f} s",
            "A point": f"{1e3 * seconds / len(X):.2g} ms",
            "`predict`": f"{1e3 * own / len(X):.2g} ms",
            "Largest difference": f"{difference:.0e}",
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    harness.print_table(rows())

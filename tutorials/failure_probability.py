# %% [markdown]
# # A failure probability
#
# A structure has four ways to fail, and two random loads. It fails about once in 200 times, so
# plain Monte Carlo needs 90,000 runs to know that to 5%. A study needs runs only where the edge of
# failure passes through likely loads.

# %%
import os

import matplotlib.pyplot as plt
from scipy import stats

from botorch_levelset import Study, plots
from botorch_levelset.test_functions import FourBranch

TOLERANCE, BATCH, STEPS = (0.9, 12, 2) if os.environ.get("SMOKE_TEST") else (0.05, 2, 8)
margin = FourBranch()  # The structure fails where this is at most zero.

# %% [markdown]
# The laws weigh both the design and the answer, and no bounds are needed. With `tolerance`, the
# study stops once its 95% interval is within that share of the estimate.

# %%
laws = {"first load": stats.norm(0, 1), "second load": stats.norm(0, 1)}
study = Study(threshold=0.0, above=False, distribution=laws, seed=0)
study.run(margin, budget=120, batch_size=BATCH, tolerance=TOLERANCE)

answer = study.level_set()
failure = answer.volume()
print(f"After {len(study.X)} runs: {failure.estimate:.2e}", end=" ")
print(f"({failure.lower:.2e} to {failure.upper:.2e}). The exact value is 4.46e-03.")
print(f"The reliability index is {answer.reliability_index():.2f}. The likeliest ways to fail:")
print(answer.design_points())

# %% [markdown]
# The band stays wide far out, where loads rarely go. Some runs lie well away from the edge of
# failure: they look for a fifth way to fail.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
plots.level_set(study, bounds=dict.fromkeys(laws, (-5, 5)), ax=left)
plots.progress(study, steps=STEPS, ax=right)
figure.savefig("failure_probability.png", dpi=110)

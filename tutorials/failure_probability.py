# %% [markdown]
# # A failure probability
#
# A structure has four ways to fail, and two random loads. It fails about once in 200 times, so
# plain Monte Carlo needs 90,000 runs to know that to 5%. A study needs runs only where the edge of
# failure passes through likely loads.

# %%
import os

import matplotlib.pyplot as plt

from botorch_levelset import Study, plots
from botorch_levelset.test_functions import FourBranch

TOLERANCE, BATCH, STEPS = (0.9, 20, 2) if os.environ.get("SMOKE_TEST") else (0.03, 4, 8)
margin = FourBranch()  # The structure fails where this is at most zero.

# %% [markdown]
# The distribution weighs both the design and the answer. The bounds only say where runs may go.
# With `tolerance`, the study stops once its 95% interval is within that share of the estimate.

# %%
study = Study(
    {"first load": (-5, 5), "second load": (-5, 5)},
    threshold=0.0,
    above=False,
    distribution=margin.distribution,
    seed=0,
)
study.run(margin, budget=120, batch_size=BATCH, tolerance=TOLERANCE)

failure = study.level_set().volume()
print(f"After {len(study.X)} runs: {failure.estimate:.2e}", end=" ")
print(f"({failure.lower:.2e} to {failure.upper:.2e}). The exact value is 4.46e-03.")

# %% [markdown]
# The band stays wide far out, where loads rarely go. The interval trusts the model: a fifth
# way to fail, far from every run, would not be in it.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
plots.level_set(study, ax=left)
plots.progress(study, steps=STEPS, ax=right)
figure.savefig("failure_probability.png", dpi=110)

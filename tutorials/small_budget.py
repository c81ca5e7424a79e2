# %% [markdown]
# # A fully Bayesian design on a small budget
#
# Sixteen noisy runs cannot say whether a wiggle is signal or noise. A fitted model picks one story
# and designs as if it were true. `FullyBayesianGP` keeps many, and `EEIMSPE` chooses the runs that
# help under all of them. This is the first example of Huang and Wong.

# %%
import os
from functools import partial

import matplotlib.pyplot as plt

from botorch_levelset import Study, plots
from botorch_levelset.models import FullyBayesianGP
from botorch_levelset.test_functions import NoisyWave

PARTICLES, BUDGET = (16, 18) if os.environ.get("SMOKE_TEST") else (64, 50)
problem = NoisyWave(seed=0)
model = partial(FullyBayesianGP, num_particles=PARTICLES)

study = Study(problem.bounds, model=model, candidates=problem.grid, initial_runs=16, seed=0)
study.tell(problem.grid[::10], problem(problem.grid[::10]))
early = study.model

# %% [markdown]
# The particles are carried from run to run, and moved only when their weights have grown uneven.
# The diagnostics show how often that was, and what is now known of the hyperparameters.

# %%
study.run(problem, budget=BUDGET)
print(study.model.diagnostics())

# %% [markdown]
# At first most particles take the wiggles for noise. The chosen runs settle it.

# %%
figure, axes = plt.subplots(1, 2, figsize=(11, 4.6), sharey=True, layout="constrained")
for ax, model in zip(axes, (early, study.model), strict=True):
    ax.plot(problem.grid.cpu(), problem.evaluate_true(problem.grid).cpu(), "k:", label="truth")
    plots.surface(model, bounds=problem.bounds, ax=ax)
axes[0].set_title("After 16 runs")
axes[1].set_title(f"After {BUDGET} runs")
figure.savefig("small_budget.png", dpi=110)

# %% [markdown]
# # Your own BoTorch loop
#
# You already have a BoTorch loop, and a machine that runs four simulations at a time. To make it
# look for a contour and not for a maximum, change the criterion. Everything follows the device of
# the data, so the same loop runs on a GPU.

# %%
import os

import matplotlib.pyplot as plt
import torch
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.utils.sampling import draw_sobol_samples

from botorch_levelset import LevelSet, fit_model, plots
from botorch_levelset.acquisition import SUR
from botorch_levelset.test_functions import BraninHoo

BATCHES = 2 if os.environ.get("SMOKE_TEST") else 10
device = "cuda" if torch.cuda.is_available() else "cpu"
torch.manual_seed(0)

problem = BraninHoo("t/small", seed=0).to(device)
bounds = problem.bounds
X = draw_sobol_samples(bounds, n=12, q=1, seed=0)[:, 0]
Y = problem(X).unsqueeze(-1)

# %% [markdown]
# ## The loop
#
# The model is BoTorch's own. `SUR` values a batch by how much doubt about the set it should
# remove, so the four points spread along the contour and do not pile up on its least known place.

# %%
for _ in range(BATCHES):
    model = fit_model(SingleTaskGP(X, Y))
    criterion = SUR(model, threshold=0.0, bounds=bounds)
    batch, _ = optimize_acqf(
        criterion, bounds, q=4, num_restarts=4, raw_samples=128, sequential=True
    )
    X, Y = torch.cat([X, batch]), torch.cat([Y, problem(batch).unsqueeze(-1)])

model = fit_model(SingleTaskGP(X, Y))
answer = LevelSet(model, threshold=0.0, bounds=bounds)
print(f"After {len(X)} runs it expects to misclassify {answer.empirical_error():.1%} of the box,")
print(f"and misclassifies {answer.error_rate(problem):.1%}.")

# %% [markdown]
# ## The answer, and where the next run would go

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
plots.level_set(answer, ax=left)
plots.criterion(SUR(model, threshold=0.0, bounds=bounds), bounds=bounds, ax=right)
figure.savefig("botorch_loop.png", dpi=110)

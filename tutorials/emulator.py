# %% [markdown]
# # An emulator with any kernel
#
# A terrain model takes minutes for each point, and we want a cheap stand-in for all of it. We
# believe that it is a little rougher than the default kernel assumes: a Matérn of smoothness 2, for
# which the integrated variance has no closed form. `HSGPIMSE` needs only the kernel's spectrum.

# %%
import os
from functools import partial

import matplotlib.pyplot as plt
import torch
from gpytorch.kernels import ScaleKernel

from botorch_levelset import Study, plots
from botorch_levelset.kernels import GeneralMaternKernel
from botorch_levelset.models import KrigingGP
from botorch_levelset.test_functions import Franke

BUDGET = 24 if os.environ.get("SMOKE_TEST") else 60
torch.manual_seed(0)
terrain = Franke(noise_std=0.005)
model = partial(KrigingGP, covar_module=ScaleKernel(GeneralMaternKernel(nu=2, ard_num_dims=2)))

# %% [markdown]
# With no threshold, a study learns the whole surface. `gamma` keeps its runs apart.

# %%
bounds = {"east": (0, 1), "north": (0, 1)}
study = Study(bounds, model=model, criterion="HSGPIMSE", gamma=0.25, seed=0)
study.run(terrain, budget=BUDGET, batch_size=4)

# %% [markdown]
# `study.model` is the emulator, an ordinary BoTorch model. Here the truth is known, so compare the
# error that it expects with the error that it makes.

# %%
X = torch.rand(2000, 1, 2, dtype=torch.float64)
errors = study.model.posterior(X).mean.flatten() - terrain.evaluate_true(X[:, 0])
print(f"Expected RMSE {study.imse() ** 0.5:.4f}, real RMSE {errors.square().mean().sqrt():.4f}")

# %%
figure, axes = plt.subplots(1, 3, figsize=(15, 4.6), layout="constrained")
plots.surface(study, ax=axes[0])
plots.progress(study, steps=5, ax=axes[1])
plots.leave_one_out(study, ax=axes[2])
figure.savefig("emulator.png", dpi=100)

# %% [markdown]
# # When does a clinic get too slow?
#
# Patients arrive at random and wait for one of four doctors. We want the settings at which the mean
# wait is at most half an hour, from as few simulated days as possible. It is an awkward simulator:
# a quiet clinic has waits of seconds, an overloaded one of many hours, and one day is very noisy.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import torch

from botorch_levelset import Study, plots

BOUNDS = {"arrivals an hour": (2, 14), "minutes of treatment": (10, 60)}
LIMIT = 30  # minutes
BUDGET, REPEATS, DAYS = (36, 1, 20) if os.environ.get("SMOKE_TEST") else (60, 7, 600)

torch.set_num_threads(1)  # The matrices are too small to gain from more.


# %% [markdown]
# ## The simulator
#
# It follows each patient. Given arrays of settings, it simulates one day for each.


# %%
def mean_wait(arrivals, treatment, rng, patients=300):
    days = np.arange(len(arrivals))
    free_at, now, waited = np.zeros((len(days), 4)), 0.0, 0.0
    for _ in range(patients):
        now = now + rng.exponential(60 / arrivals)
        doctor = free_at.argmin(-1)
        start = np.maximum(now, free_at[days, doctor])
        free_at[days, doctor] = start + rng.exponential(treatment)
        waited = waited + start - now
    return waited / patients


# %% [markdown]
# ## The study
#
# Nothing is chosen but the question. It starts with 20 space-filling runs, and picks the other 40.


# %%
def run_study(seed, **options):
    rng = np.random.default_rng(seed)
    study = Study(BOUNDS, threshold=LIMIT, above=False, seed=seed, **options)
    return study.run(lambda x: mean_wait(*x.numpy()[:, None], rng), BUDGET, 4, progress=False)


study = run_study(seed=0)
volume = study.level_set().volume()
print(f"The wait is short enough on {volume.estimate:.1%} of the settings", end=" ")
print(f"(95% interval: {volume.lower:.1%} to {volume.upper:.1%}).")
print(f"The model: {study.model_choice}\nThe check: {study.check()}")

# %% [markdown]
# ## How good is the answer?
#
# This simulator is cheap, so brute force can mark our work: for each treatment time, bisect for the
# arrivals at which the wait, averaged over many days, meets the limit.

# %%
arrivals, treatments = (np.linspace(*limits, 60) for limits in BOUNDS.values())
low, high = np.full((2, len(treatments)), [[1.0], [30.0]])
for _ in range(10):
    capacity = (low + high) / 2
    waits = mean_wait(capacity.repeat(DAYS), treatments.repeat(DAYS), np.random.default_rng(0))
    is_slow = waits.reshape(-1, DAYS).mean(-1) > LIMIT
    low, high = np.where(is_slow, low, capacity), np.where(is_slow, capacity, high)
grid = np.stack(np.meshgrid(arrivals, treatments), axis=-1)
truth = grid[..., 0] <= capacity[:, None]


def misclassified(study):
    return (study.level_set().contains(torch.tensor(grid)).numpy() != truth).mean()


print(f"Brute force says {truth.mean():.1%}. Repeating the study, as one can be lucky...")
designs = {
    "Chosen runs": [study, *(run_study(seed) for seed in range(1, REPEATS))],
    "Space-filling runs": [run_study(seed, initial_runs=BUDGET) for seed in range(REPEATS)],
}

# %% [markdown]
# ## The picture
#
# Each panel shows the typical study: the one with the median error.

# %%
figure, panels = plt.subplots(1, 2, figsize=(11, 5.4), layout="constrained")
for panel, (name, studies) in zip(panels, designs.items(), strict=True):
    errors = np.array([misclassified(each) for each in studies])
    typical = errors.argsort()[REPEATS // 2]
    spread = f"{errors.min():.1%} to {errors.max():.1%} in {REPEATS} studies"
    print(f"{name}: {errors[typical]:.1%} misclassified ({spread})")
    panel.plot(capacity, treatments, "k:", zorder=3, label="true boundary")
    plots.level_set(studies[typical], ax=panel)
    panel.set_title(f"{name}: {errors[typical]:.1%} misclassified\n({spread})")
figure.savefig("quickstart.png", dpi=110)
print("Saved quickstart.png")

# %% [markdown]
# # Where does a queue get too slow?
#
# Customers arrive at random at a single server. The mean wait depends on how busy the server is
# and on how much the service times vary. We want the settings at which it exceeds three service
# times, from as few noisy simulations as possible. The exact answer is known, so we can mark ours.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import torch

from botorch_levelset import Study, plots

BOUNDS = {"utilisation": (0.3, 0.85), "variation of service times": (0.2, 2.0)}
TARGET = 3.0
BUDGET, REPEATS = (26, 2) if os.environ.get("SMOKE_TEST") else (60, 8)

torch.set_num_threads(1)  # The matrices are too small to gain from more.


# %% [markdown]
# ## The simulator
#
# Service times are gamma distributed with mean one. Each customer waits for the work that the one
# before left behind. The first finds the queue in its steady state, so the average has no bias.


# %%
def make_simulator(seed, customers=5_000):
    rng = np.random.default_rng(seed)

    def simulate(x):
        utilisation, variation = x.tolist()
        shape, scale = 1 / variation**2, variation**2
        # In steady state, the wait is a geometric number of unfinished services.
        ahead = rng.geometric(1 - utilisation) - 1
        wait = float(rng.uniform(size=ahead) @ rng.gamma(shape + 1, scale, ahead))
        services = rng.gamma(shape, scale, customers).tolist()
        gaps = rng.exponential(1 / utilisation, customers).tolist()
        total = 0.0
        for service, gap in zip(services, gaps, strict=True):
            total += wait
            wait = max(wait + service - gap, 0.0)
        return total / customers

    return simulate


def exact_mean_wait(X):
    """The Pollaczek-Khinchine formula."""
    utilisation, variation = X.unbind(-1)
    return utilisation * (1 + variation**2) / (2 * (1 - utilisation))


# %% [markdown]
# ## The study
#
# It starts with 20 space-filling runs, and chooses the other 40 itself.

# %%
study = Study(BOUNDS, threshold=TARGET, seed=0)
study.run(make_simulator(0), budget=BUDGET, batch_size=2)
answer = study.level_set()

# %% [markdown]
# ## How good is the answer?
#
# For comparison, spend the whole budget on a space-filling design. One pair of studies can be
# lucky, so repeat both.

# %%
axes = [torch.linspace(*limits, 200, dtype=torch.float64) for limits in BOUNDS.values()]
grid = torch.stack(torch.meshgrid(*axes, indexing="xy"), dim=-1)


def misclassified(study):
    wrong = study.level_set().contains(grid) != (exact_mean_wait(grid) >= TARGET)
    return wrong.double().mean().item()


def repeat(seed, **options):
    study = Study(BOUNDS, threshold=TARGET, seed=seed, **options)
    return study.run(make_simulator(seed), budget=BUDGET, batch_size=2, progress=False)


print(f"The study expects to misclassify {answer.empirical_error():.2%} of the settings.")
print(f"It misclassifies {misclassified(study):.2%}. Repeating it to compare designs...")
designs = {
    "Chosen runs": [study, *(repeat(seed) for seed in range(1, REPEATS))],
    "Space-filling runs": [repeat(seed, initial_runs=BUDGET) for seed in range(REPEATS)],
}
print(f"Misclassified after {BUDGET} runs (mean and standard error of {REPEATS} studies):")
averages = {}
for name, studies in designs.items():
    errors = np.array([misclassified(each) for each in studies])
    averages[name] = f"{errors.mean():.2%} ± {errors.std(ddof=1) / REPEATS**0.5:.2%}"
    print(f"  {name:<20}{averages[name]}")

# %% [markdown]
# ## The picture

# %%
figure, panels = plt.subplots(1, 2, figsize=(11, 5.4), layout="constrained")
for panel, (name, (first, *_)) in zip(panels, designs.items(), strict=True):
    panel.contour(*axes, exact_mean_wait(grid), [TARGET], colors="black", linestyles=":", zorder=3)
    panel.plot([], [], "k:", label="exact boundary")
    plots.level_set(first, ax=panel).set_title(
        f"{name}: {misclassified(first):.2%} misclassified\n({averages[name]} in {REPEATS} studies)"
    )
figure.savefig("quickstart.png", dpi=110)
print("Saved quickstart.png")

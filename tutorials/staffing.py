# %% [markdown]
# # How many doctors does the clinic need?
#
# The clinic's manager has promised two things: on nine days out of ten the average wait stays
# within half an hour, and an average day costs at most 6,500. Too few doctors break the first
# promise, and too many break the second. We ask for both at once.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import torch

from botorch_levelset import Range, Study, plots

BUDGET = 32 if os.environ.get("SMOKE_TEST") else 400
EXPECTED = 10  # patients an hour

torch.set_num_threads(1)  # The matrices are too small to gain from more.

# %% [markdown]
# ## The simulator
#
# One run is one ten-hour day. A treatment takes 20 minutes on average. Doctors are paid by the day,
# and for overtime until the last patient has left. It returns whatever it knows.


# %%
def day(arrivals, doctors, seed):
    rng = np.random.default_rng(seed)
    times = np.sort(rng.uniform(0, 600, max(rng.poisson(10 * arrivals), 1)))
    free_at, waits = np.zeros(doctors), []
    for time in times:
        doctor = free_at.argmin()
        waits.append(max(free_at[doctor] - time, 0))
        free_at[doctor] = time + waits[-1] + rng.exponential(20)
    overtime = (free_at - 600).clip(0).sum()
    cost = 900 * doctors + 2 * overtime + 5 * len(times)
    return {"wait": np.mean(waits), "cost": cost, "patients": len(times)}


# %% [markdown]
# ## The study
#
# Each output gets a model of its own. Runs go to the edge of the set, and not to those parts of
# either limit where the other has already ruled the setting out.

# %%
study = Study(
    {"arrivals": (4, 20), "doctors": Range(2, 9, integer=True)},
    target="quantile(wait, 0.9) <= 30 and cost <= 6500",
    seed=0,
)
study.run(day, BUDGET, batch_size=16, keywords=True, progress=False)
answer = study.level_set()
print(study)

# %% [markdown]
# ## What drives the cost?

# %%
cost = study.sensitivity("cost")
print(cost)

figure, panels = plt.subplots(1, 3, figsize=(13, 4.8), layout="constrained")
plots.level_set(answer, ax=panels[0])
plots.main_effects(cost, axes=panels[1:])
panels[2].sharey(panels[1])
figure.savefig("staffing.png", dpi=110)

# %% [markdown]
# ## The sentence for the manager
#
# Along one input, with the other held, a crossing is where the set begins or ends. To be safe we
# quote the staff that the study is sure of, and the cautious end of the interval for the demand.

# %%
staff = list(range(2, 10))
chances = answer.probability({"arrivals": [EXPECTED] * len(staff), "doctors": staff}).tolist()
enough = [doctors for doctors, chance in zip(staff, chances, strict=True) if chance > 0.95]
limits = answer.crossings("arrivals", at={"doctors": enough[0]}) if enough else []
if limits := [each for each in limits if not each.enters and each.estimate > EXPECTED]:
    print(
        f"With {EXPECTED} patients an hour, {enough[0]} doctors keep both promises, and they go on "
        f"doing so up to about {limits[0].estimate:.1f} patients an hour: plan on "
        f"{limits[0].lower:.1f}, which is 97.5% sure."
    )
else:
    print(
        f"For {EXPECTED} patients an hour the runs so far cannot vouch for any number of doctors."
    )

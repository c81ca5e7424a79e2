# %% [markdown]
# # When to exercise a Bermudan option
#
# A put on the average of two assets, with strike 40, may be exercised on 25 dates. On each, the
# holder should stop where the mean gain from holding on is negative. That is a level set, of a
# simulator whose noise is skewed and varies with the prices. This follows section 6 of Lyu, Binois
# and Ludkovski. `docs/studies.md` has the option's methods, and how to state your own.

# %%
import os
from functools import partial

import matplotlib.pyplot as plt
import torch

from botorch_levelset import Study, plots
from botorch_levelset.acquisition import SUR
from botorch_levelset.models import KrigingGP
from botorch_levelset.test_functions import BasketPut

option, batches, paths = BasketPut(seed=0), 8, 160_000
if os.environ.get("SMOKE_TEST"):
    option.dates, batches, paths = 3, 2, 1000

# %% [markdown]
# ## Backward induction
#
# The gain from holding on depends on what we do later, so start at the end. Each date has a study,
# which runs only where exercising pays, repeats each point 15 times, and weighs its doubt by where
# the log-normal prices are likely to be. The gain falls as the payoff rises, so that is the trend.


# %%
def basis(X):
    return torch.stack([torch.ones_like(X[..., 0]), option.intrinsic(X)], -1)


policy, studies = {}, {}
for date in reversed(range(1, option.dates)):
    studies[date] = study = Study(
        {"first asset": (25, 55), "second asset": (25, 55)},
        threshold=0,
        above=False,
        constraints=[({"first asset": 1, "second asset": 1}, "<=", 2 * 40)],
        model=partial(KrigingGP, trend=basis),
        criterion=partial(SUR, integration_points=option.in_the_money(date, 512)),
        replicates=15,
        initial_runs=10,
        seed=date,
    )
    for _ in range(batches):
        X = study.ask_points(10)
        study.tell(X, option.timing_value(date, X, policy))
    policy[date] = study.level_set().contains

# %% [markdown]
# ## The price
#
# Follow the policy on fresh paths. No policy beats the best one, so this is a lower bound on
# the exact price, 1.466.

# %%
payoffs = option.payoffs(policy, paths)
print(f"With {option.dates} dates: {payoffs.mean():.3f} ± {payoffs.std() / paths**0.5:.3f}")

date = option.dates * 3 // 5
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
plots.level_set(studies[date], ax=left).set_title(f"Where to exercise on date {date}")
plots.surface(studies[date], ax=right)
figure.savefig("bermudan.png", dpi=110)

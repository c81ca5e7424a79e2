# %% [markdown]
# # A campaign on a cluster that survives a crash
#
# A podium must not sway: its natural frequency has to stay above 4 Hz. Each run takes long, the
# solver fails for very light and stiff designs, and the machine that drives the runs may go down.

# %%
import os
import tempfile
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from dask.distributed import Client

from botorch_levelset import Range, Study, plots

BUDGET = 26 if os.environ.get("SMOKE_TEST") else 60
folder = tempfile.TemporaryDirectory()  # In earnest, use a lasting one.
path = Path(folder.name) / "podium.db"


def frequency(x):
    mass, stiffness = x.tolist()
    if stiffness / mass > 60:
        raise ArithmeticError("The solver diverged.")
    time.sleep(0.05)
    # The generator is made in the call. One from outside would be copied, and repeat itself.
    return (stiffness / mass) ** 0.5 + np.random.default_rng().normal(0, 0.15)


# %% [markdown]
# ## The first night
#
# Any `concurrent.futures.Executor` will do. This Dask cluster is four threads; give `Client` the
# address of a scheduler to use a real one. Each result is on the disk as soon as it arrives. We
# play the crash by asking for three runs and losing the study.

# %%
bounds = {"mass": (0.5, 6), "stiffness": Range(1, 100, log=True)}
cluster = Client(processes=False, threads_per_worker=4, n_workers=1, dashboard_address=None)

study = Study(bounds, threshold=4.0, path=path, seed=0)
study.run(frequency, budget=20, batch_size=4, executor=cluster.get_executor())
study.ask(3)
del study

# %% [markdown]
# ## The next morning
#
# The file knows everything. The lost runs go first, and the budget counts the whole study.

# %%
study = Study.load(path)
print(study)
study.run(frequency, budget=BUDGET, batch_size=4, executor=cluster.get_executor())
cluster.close()
print(study)

# %% [markdown]
# The failed runs are recorded with their reasons, in `study.history()`, and the study has learned
# where they lie. Such a region counts as unknown, unless `failures` says otherwise.

# %%
plots.level_set(study)
plt.savefig("campaign.png", dpi=110)
folder.cleanup()

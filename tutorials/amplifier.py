# %% [markdown]
# # Which resistors should we order?
#
# A one-transistor amplifier runs on a battery, so it should draw little current. It must have a
# gain of at least 10, and room for its output to swing 1.5 V either way. Its resistors come in
# stock values that are good to 5%, its transistor's gain varies threefold, and it is used from
# -10 to 60 °C. We want the values that draw least while 99% of the boards work.
#
# It needs the circuit simulator ngspice: `apt install ngspice`.

# %%
import os
import re
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy import stats

from botorch_levelset import Categorical, Study

BUDGET, BOARDS = (16, 20) if os.environ.get("SMOKE_TEST") else (80, 2000)

torch.set_num_threads(1)  # The matrices are too small to gain from more.

# %% [markdown]
# ## The simulator
#
# One run is one board: its actual resistances, its transistor and its temperature. The simulator
# knows nothing of tolerances.

# %%
NETLIST = """Common-emitter amplifier
Vsupply supply 0 9
Vsignal signal 0 dc 0 ac 1
Cin signal base 10u
Rtop supply base {top}
Rbottom base 0 47k
Rcollector supply collector {collector}
Remitter emitter 0 {emitter}
Q1 collector base emitter small
Cout collector out 10u
Rload out 0 47k
.model small npn (is=1e-14 bf={beta} vaf=100)
.temp {celsius}
.control
op
let current = -1000 * i(Vsupply)
let room_up = v(supply) - v(collector)
let room_down = v(collector) - v(emitter) - 0.2
print current room_up room_down
ac lin 1 1k 1k
let gain = mag(v(out))
print gain
quit
.endc
.end
"""


def board(**parts):
    netlist = NETLIST.format(**parts)
    done = subprocess.run(["ngspice", "-b"], input=netlist, capture_output=True, text=True)
    return {name: float(text) for name, text in re.findall(r"^(\w+) = (\S+)$", done.stdout, re.M)}


# %% [markdown]
# ## The question
#
# We choose three stock values. `tolerances` says what each is multiplied by on a real board, and
# `environment` has what we cannot choose at all. A board fails if it misses any limit.


# %%
def stock(lowest, highest):
    e12 = 10, 12, 15, 18, 22, 27, 33, 39, 47, 56, 68, 82
    values = (each * 10**power for power in range(6) for each in e12)
    return Categorical([each for each in values if lowest <= each <= highest])


resistors = {
    "top": stock(330e3, 680e3),
    "collector": stock(15e3, 100e3),
    "emitter": stock(680, 3300),
}
environment = {"beta": stats.lognorm(0.25, scale=200), "celsius": (-10, 60)}

study = Study(
    resistors,
    tolerances=dict.fromkeys(resistors, (0.95, 1.05)),
    environment=environment,
    target="probability(gain < 10 or room_up < 1.5 or room_down < 1.5) <= 0.01",
    minimize="current",
    deterministic=True,
    seed=0,
)
study.run(board, BUDGET, batch_size=4, keywords=True, progress=False)

# %% [markdown]
# ## The bill of values
#
# `best` names a design only if it is 95% sure of the yield, and `predict` gives the yield itself.

# %%
best = study.best()
print(best)

columns = study.predict({name: [value] for name, value in best.inputs.items()})
failing = [column[0] for name, column in columns.items() if name.startswith("probability(")]
print(f"The yield is {1 - failing[0]:.2%}, and at least {1 - failing[2]:.2%}.")

# %% [markdown]
# ## Was it right?
#
# This simulator is cheap, so we can build many boards of that one design and count.

# %%
rng = np.random.default_rng(0)
boards = [
    board(
        **{name: value * rng.uniform(0.95, 1.05) for name, value in best.inputs.items()},
        beta=environment["beta"].rvs(random_state=rng),
        celsius=rng.uniform(*environment["celsius"]),
    )
    for _ in range(BOARDS)
]
limits = {"gain": 10, "room_up": 1.5, "room_down": 1.5}
working = sum(all(each[name] >= limit for name, limit in limits.items()) for each in boards)
print(f"{working} of {BOARDS} boards work. The study took {BUDGET} runs for all the designs.")

figure, panels = plt.subplots(1, 3, figsize=(11, 3.4), sharey=True, layout="constrained")
for panel, (name, limit) in zip(panels, limits.items(), strict=True):
    panel.hist([each[name] for each in boards], bins=40)
    panel.axvline(limit, color="black")
    panel.set_xlabel(name)
panels[0].set_ylabel("boards")
figure.suptitle(", ".join(f"{name} {value / 1000:g} kΩ" for name, value in best.inputs.items()))
figure.savefig("amplifier.png", dpi=110)

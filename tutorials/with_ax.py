# %% [markdown]
# # A level set in Ax
#
# Your team runs its experiments through Ax. The question this time is not which weld is strongest,
# but which settings reach 105 MPa, for each of three alloys. One line changes the question.

# %%
import math
import os
import random

import matplotlib.pyplot as plt
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

from botorch_levelset import plots
from botorch_levelset.ax import generation_strategy, level_set

BATCHES = 5 if os.environ.get("SMOKE_TEST") else 14
chance = random.Random(0)


def strength(current, speed, alloy):
    heat = math.log(current / speed / 25)
    base = {"mild": 108, "stainless": 112, "duplex": 118}[alloy]
    return base - 14 * heat**2 + 0.02 * (current - 150) + chance.gauss(0, 0.5)


client = Client()
client.configure_experiment(
    [
        RangeParameterConfig("current", (60, 240), "float"),
        RangeParameterConfig("speed", (2, 20), "float", scaling="log"),
        ChoiceParameterConfig("alloy", ["mild", "stainless", "duplex"], "str", is_ordered=False),
    ]
)
client.configure_optimization(objective="strength")
client.set_generation_strategy(generation_strategy(threshold=105, initial_trials=20, seed=0))

# %% [markdown]
# The loop is Ax's own. The threshold is in MPa, and it makes no difference whether the objective is
# maximised or minimised.

# %%
for _ in range(BATCHES):
    for index, parameters in client.get_next_trials(max_trials=5).items():
        client.complete_trial(index, {"strength": strength(**parameters)})

# %% [markdown]
# The answer takes the parameters as Ax names them.

# %%
answer = level_set(client)
setting = {"current": 150, "speed": 12, "alloy": "duplex"}
print(f"{answer.volume().estimate:.0%} of the settings are strong enough.")
print(f"{setting} is, with probability {answer.probability(setting).item():.2f}.")

plots.slices(answer, along="alloy")
plt.savefig("with_ax.png", dpi=110)

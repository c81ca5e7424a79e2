# %% [markdown]
# # A coarse mesh and a fine one
#
# A steel bracket is clamped at one end, and pulled down at the other. It tapers from its root to
# its tip, and its tip must sink by at most 1 mm. Which heights will do?
#
# The finite-element model has two meshes. The coarse one costs a fiftieth as much, but is far too
# stiff. The study learns by how much, and answers about the fine one.
#
# It needs scikit-fem, which the `tutorials` extra has.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import skfem
import torch
from skfem.models.elasticity import lame_parameters, linear_elasticity

from botorch_levelset import Fidelity, Study

BUDGET, GRID = (30, 3) if os.environ.get("SMOKE_TEST") else (80, 21)

torch.set_num_threads(1)  # The matrices are too small to gain from more.

# %% [markdown]
# ## The simulator

# %%
LENGTH, THICKNESS, FORCE = 200, 10, 2000  # in mm and N
CELLS = {"coarse": (6, 2), "fine": (48, 12)}


def bracket(root, tip, mesh):
    along, across = CELLS[mesh]
    grid = skfem.MeshQuad.init_tensor(
        np.linspace(0, 1, along + 1), np.linspace(-0.5, 0.5, across + 1)
    )
    x, y = grid.p
    shape = skfem.MeshQuad(np.array([LENGTH * x, y * (root + (tip - root) * x)]), grid.t)
    basis = skfem.Basis(shape, skfem.ElementVector(skfem.ElementQuad1()))
    stiffness = THICKNESS * linear_elasticity(*lame_parameters(210e3, 0.3)).assemble(basis)
    downwards = basis.nodal_dofs[1, x == 1]
    load = basis.zeros()
    load[downwards] = FORCE / len(downwards)
    moves = skfem.solve(*skfem.condense(stiffness, load, D=basis.nodal_dofs[:, x == 0].flatten()))
    return {"sag": moves[downwards].mean()}


print(bracket(35, 15, "coarse"), bracket(35, 15, "fine"))

# %% [markdown]
# ## The study
#
# The costs are in any unit. Here the whole study may cost as much as ten fine runs.

# %%
study = Study(
    {"root": (20, 60), "tip": (5, 40), "mesh": Fidelity({"coarse": 0.02, "fine": 1})},
    target="sag <= 1",
    deterministic=True,
    seed=0,
)
study.run(bracket, BUDGET, batch_size=4, max_cost=10, keywords=True, progress=False)
print(study)
print(study.best(minimize="root + tip"))

# %% [markdown]
# ## Was it right?
#
# This model is small enough to run on a whole grid, with each mesh.

# %%
roots, tips = np.meshgrid(np.linspace(20, 60, GRID), np.linspace(5, 40, GRID))
figure, panel = plt.subplots(figsize=(6.4, 4.4), layout="constrained")
history = {name: np.array(column) for name, column in study.history().items()}
for mesh, colour, size in (("coarse", "tab:orange", 12), ("fine", "black", 50)):
    sags = np.vectorize(lambda root, tip, mesh=mesh: bracket(root, tip, mesh)["sag"])(roots, tips)
    panel.contour(roots, tips, sags, [1], colors=colour)
    rows = history["mesh"] == mesh
    label = f"{mesh}: its runs and its true limit"
    panel.scatter(history["root"][rows], history["tip"][rows], size, colour, label=label)
for line in study.level_set().contour("root", "tip"):
    panel.plot(*line.T.tolist(), "--", color="tab:cyan", label="the study's answer")
panel.set(xlabel="height at the root, mm", ylabel="height at the tip, mm")
panel.legend(loc="upper right")
figure.savefig("two_meshes.png", dpi=110)

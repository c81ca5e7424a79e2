# %% [markdown]
# # Outliers, and noise that varies
#
# Silverman's motorcycle data record the acceleration of a dummy's head after a crash. The sensor
# is quiet before the impact and wild after it. A model of constant noise is too unsure at the start
# and too sure in the middle. The data come with hetGPy, which the `tutorials` extra installs.

# %%
import matplotlib.pyplot as plt
import torch
from hetgpy.example_data import mcycle

from botorch_levelset import Study, fit_model, leave_one_out, plots
from botorch_levelset.models import HeteroskedasticGP, KrigingGP, StudentTGP

time, acceleration = (torch.tensor(mcycle()[key]).view(-1, 1) for key in ("times", "accel"))
bounds = {"milliseconds after the impact": (2.4, 57.6)}

constant = fit_model(KrigingGP(time, acceleration))
varying = fit_model(HeteroskedasticGP(time, acceleration))

# %% [markdown]
# Predict each time from the others. If a model is right, its residuals have a standard deviation
# of one, early and late alike.

# %%
for model in (constant, varying):
    check = leave_one_out(model)
    early, late = check.residual[check.X[:, 0] < 14], check.residual[check.X[:, 0] >= 14]
    print(f"{type(model).__name__:<18} before 14 ms: {early.std():.2f}, after: {late.std():.2f}")

# %% [markdown]
# ## Outliers are something else
#
# Now let the logger glitch six times. Gaussian noise must explain each glitch, and the mean bends
# towards it. Student-t noise lets them go.

# %%
glitched = acceleration.clone()
glitched[[8, 12, 60, 95, 118, 124]] += torch.tensor([[250], [300], [-280], [260], [-300], [-250]])
swayed = fit_model(KrigingGP(time, glitched))
robust = fit_model(StudentTGP(time, glitched))
for model in (swayed, robust):
    shift = (model.posterior(time).mean - varying.posterior(time).mean).abs().max()
    print(f"{type(model).__name__:<18} is up to {shift:.0f} g from the fit to the clean data")

# %% [markdown]
# A study makes this choice for you, and says why.

# %%
study = Study(bounds)
study.tell(time, acceleration)
print(study.model_choice)

# %%
figure, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
panels = {
    "HeteroskedasticGP": (plots.surface, varying),
    "Its noise": (plots.noise, varying),
    "KrigingGP, with glitches": (plots.surface, swayed),
    "StudentTGP, with glitches": (plots.surface, robust),
}
for ax, (title, (draw, model)) in zip(axes.flat, panels.items(), strict=True):
    draw(model, bounds=bounds, ax=ax).set(title=title, ylabel="g")
figure.savefig("noise.png", dpi=110)

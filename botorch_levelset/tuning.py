"""The constants of the planner and of the default model that were set by experiment.

`benchmarks/default/ablations.py` switches the rules off one at a time, and docs/benchmarks.md says
what each is worth. Priors stand with their blocks in `auto`, and limits of memory with their code.
"""

# Which runs go to gaps and probes.

NO_CONTOUR_ODDS = 1e4
"""A model sees no contour if its odds are beyond this everywhere."""
LABEL_GAP_PERIOD = 5
"""One label in so many goes to a gap. Without that, an early fit in many inputs can stay wrong
about a whole region."""
SETTLED_SHARE = 0.2
"""A contour is settled once the volume in doubt along it is this share of what the gaps may
hide."""
SETTLED_AFTER = 1.2
"""No contour counts as settled before the study has this many times the runs of its start."""
CHEAP_BETWEEN_GAPS = 8
"""With a fidelity, a gap follows so many runs that were all cheap, or all dear."""
PROBE_PERIOD = 4
"""One run in so many is a probe, while a small probability is still in doubt."""
PROBE_ALL_BELOW = 0.05
"""Once less than this share of it is in doubt, probes go first."""
HALF_SPACE_SHARE = 0.03
"""A half-space needs a probe if it has this share of the estimated probability."""
PROBE_DIRECTIONS, PROBE_WORTH = 256, 0.05
"""So many directions are checked. A probe is made if it enters this share of their half-spaces, or
that of one input's end."""
PROBE_MASS = 0.2
"""A probe is also made if it would be the first run near this share of the probability."""

# Repeats.

REPEAT_BONUS = 0.02
"""A repeat is preferred if it is worth at most this share less than the best new point. It keeps
the fits cheap."""
NOISE_TRUSTED_FROM = 30
"""With fewer distinct inputs than this, a named model cannot tell noise from detail."""
REPEAT_LABELS_FROM = 200
"""From this many distinct inputs on, a study of labels repeats them to keep its cost down."""

# Failed runs.

SUCCESS_POWER = 4
"""A criterion is multiplied by this power of the chance of success. The first power would be fair
to one run, but the doubt in a failing region never falls, and would outweigh it in the end."""
SHARE_TO_TEST, SHARE_TO_LOCATE = 0.25, 0.6
"""The largest share of the runs for a failing region's edge: to learn whether it is real, and to
locate it."""
REGION_POINTS = 256
"""How many points the doubt about such an edge is averaged over."""

# When the model is fitted.

REFIT_GROWTH = 1.1
"""Hyperparameters are fitted again once the runs, or the distinct inputs, grow by this factor."""
RESTART_GROWTH = 1.5
"""A fit starts only from the last one, unless the number of runs has passed a power of this."""
RESCREEN_GROWTH = 1.25
"""All the default model's candidates compete again once the runs have grown by this factor."""
FIT_TOLERANCE = 3e-3
"""In nats. The next runs will move the peak of the evidence by far more."""
MOST_APPENDED = 32
"""Between fits, fewer than this many of the latest runs are appended to the default model's
factors."""
POOL_STALE_SHARE = 0.4
"""Integration points are kept until their effective number has fallen to this share."""
FORECAST_SHARE = 0.2
"""The share of the runs whose forecasts the check reads. The model has since learned from the
rest."""
VECCHIA_FROM = 5000
"""With more distinct inputs than this, `VecchiaGP` is quicker, and the default moves to it."""
QUANTILE_RUNS_PER_LENGTHSCALE = 10
"""The model behind a quantile has at least about this many runs within a lengthscale. It would
otherwise take rare spikes for narrow peaks of the mean, and leave them out of the noise."""

# Which of the default model's candidates are fitted.

MOST_CANDIDATES = 6
"""The most candidates that a mixture keeps."""
SCREENING_SITES = 200
"""The whole table is tried on at most this many distinct inputs, and its best on all. Labels get
three times as many: near the contour each is all but a toss of a coin, and so few show nothing."""
SECOND_ROUND_FROM, SECOND_ROUND_SITES = 1000, 600
"""From the first number of distinct inputs on, the best candidates of each kind are compared again
on the second. A thinner sample takes smooth detail for noise."""
MANY_INPUTS = 9
"""From so many inputs on, the kernels with a structure get a round of their own."""
STRUCTURE_SITES, STRUCTURE_STEPS = 1000, 15
"""That round has at most so many distinct inputs, and so many Newton steps."""
DIRECTIONS_LEAVE = 0.5
"""Directions compete if a polynomial in them leaves less than this share of the variance. A search
among so many finds some that seem to predict pure noise."""
FITTED_SITES, VECCHIA_SITES = 2500, 5000
"""Hyperparameters are fitted on at most so many: by the exact likelihood, or by Vecchia's."""
MATRIX_ENTRIES = 4e6
"""Fewer candidates are kept once their covariance matrices would have more entries in all."""
NEGLIGIBLE_NATS = 8.0
"""A candidate this many nats behind the best is dropped."""
MOST_LAW_RUNS = 2000
"""A stated law costs time for every run, not for every site. More runs than this sample the
noise's tail well enough without one."""
EXACT_BELOW = 0.02
"""Repeats that agree prove a simulator exact once noise would give that with less than this."""
TWO_OUTCOMES_SHARE = 0.8
"""Outputs may be of two outcomes if a split into two explains this share of their variance."""
NEIGHBOURS = 5
"""So many of the nearest runs show what output is usual near a run."""
POCKET_STANDS_OUT = 10.0
"""A candidate with a pocket competes if one run misses its neighbours' plane by this many times the
median miss."""
SMOOTHED_SITES = 4096
"""Known noise is carried to new inputs from at most this many sites."""

# How they are scored.

PARAMETER_CHARGE = 1.0
"""In nats, for each hyperparameter that the data have set. Its fit has seen the run that is left
out."""
LINK_CHARGE = 2.0
"""In nats, for any link but the identity. There are many, and one of them wins by luck."""
PREDICTIVE_DF = 12.0
"""Every prediction is given tails this heavy. Under normal ones, a single run that surprises all
the candidates would decide between them."""
GLITCH_CHANCE = 5e-5
"""The chance that a run is nonsense, for each factor of e in its size: one run in a thousand, over
nine decades. One wild output is then likelier a glitch than a tail, and several are not."""
SCORED_BY_VALUE = 0.25
"""The share of the runs, nearest to the threshold, that are scored by their value. The rest are
scored by their side."""
CHEAP_RUNS_HEARD = 20
"""However few the dear runs are, the cheap ones together count as at least so many."""
BIAS_PRIOR = 0.1
"""The prior chance that a law which predicts the runs well is biased all the same."""
BIAS_IGNORED_BELOW = 0.2
"""A chance below this is the prior's alone, and counts as none. One glitch would otherwise leave a
tenth of the weight with candidates that it has wrecked."""

# How much doubt the particles carry.

UNSEEN_DETAIL = 1.0
"""One particle has lengthscales shorter than the best candidate's by this, in logs. It stands for
detail that no run has met yet."""
WIDE_VARIANCE = 3.0
"""No candidate is exactly right, which shows most in the far tails. So every third particle of a
full mixture has this many times its own posterior variance. Not so for labels: the normal that
stands for a one-sided posterior has too long a tail already."""
TAIL_SPREAD = 0.8
"""A candidate's particles stand at normal quantiles times this, along the size of its noise's
tail."""

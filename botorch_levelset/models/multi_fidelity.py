"""The default model, for runs from a dear source and from cheap ones."""

from collections.abc import Sequence
from dataclasses import replace

from botorch.models.transforms.input import InputTransform
from botorch.utils.types import DEFAULT
from torch import Tensor

from botorch_levelset.auto.outputs import Outputs, shows_determinism
from botorch_levelset.auto.stored import StoredFit
from botorch_levelset.inference.data import Data
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.kernels.biases import Biases
from botorch_levelset.models.auto import AutoGP
from botorch_levelset.utils.checks import as_number


class MultiFidelityGP(AutoGP):
    """An `AutoGP` whose other sources are a multiple of the one asked about, plus a smooth error.

    Each source has its own factor, its own error and its own size of noise, so one that misleads
    is soon ignored. Many cheap runs count for no more than the others in the candidates' weights.

    Args:
        train_X: ``n x d`` inputs, of which one column is the fidelity.
        train_Y: ``n x 1`` outputs, in the same units for every source.
        train_Yvar: The noise variance of each row, if it is known.
        input_transform: The default maps the range of ``train_X`` to the unit cube. The error of a
            run then grows with its fidelity's distance from the answer's.
        fidelity: That column.
        answer: Its value for the source that is asked about. The default is its greatest.

    The other arguments are those of `AutoGP`.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model
        >>> from botorch_levelset.models import MultiFidelityGP
        >>> x = torch.linspace(0, 1, 16, dtype=torch.float64)
        >>> X = torch.cat([torch.stack([x, 0 * x], -1), torch.stack([x, 0 * x + 1], -1)[::5]])
        >>> Y = (9 * X[:, :1]).sin() + 0.3 * (1 - X[:, 1:])
        >>> model = fit_model(MultiFidelityGP(X, Y))
        >>> round(model.posterior(X.new_tensor([[0.5, 1.0]])).mean.item(), 1)  # sin(4.5)
        -1.0
    """

    traits = AutoGP.traits
    answer: Tensor

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        input_transform: InputTransform | None = DEFAULT,
        *,
        fidelity: int = -1,
        answer: float | None = None,
        threshold: float | None = None,
        above: bool = True,
        deterministic: bool | None = None,
        discrete: Sequence[int] = (),
        num_particles: int | None = None,
        min_lengthscale: float = 0.0,
    ) -> None:
        super().__init__(
            train_X,
            train_Y,
            train_Yvar,
            input_transform,
            threshold=threshold,
            above=above,
            deterministic=deterministic,
            discrete=discrete,
            num_particles=num_particles,
            min_lengthscale=min_lengthscale,
        )
        d = train_X.shape[-1]
        if fidelity not in range(-d, d) or d < 2:
            raise ValueError(
                f"fidelity must be one of at least two columns, but is {fidelity!r} of {d}."
            )
        self.fidelity = fidelity % d
        answer = as_number("answer", train_X[:, fidelity].max() if answer is None else answer)
        self.register_buffer("answer", train_X.new_tensor(answer))  # Other runs may lack it.
        self.stored = StoredFit(self.kernel_inputs(), self.observed.biases)

    def outputs_of(self, data: Data) -> Outputs:
        y = super().outputs_of(data)
        at_answer = data.sites[:1].clone()
        at_answer[:, self.fidelity] = self.answer
        columns = [k for k, j in enumerate(y.sources or range(y.U.shape[-1])) if j == self.fidelity]
        answer = self._inputs.of_runs(at_answer)[0, columns]
        biases = Biases(tuple(columns), tuple(answer.tolist()))
        is_exact = y.deterministic
        if is_exact and self.deterministic is None and data.Yvar is None:
            # One source's repeats say nothing of another's noise.
            kinds = (biases.distances(y.U) > 0)[y.groups.site]
            each = ((kinds == kind).all(-1) for kind in kinds.unique(dim=0))
            shown = (shows_determinism(y.y[rows], Replicates.find(data.X[rows])) for rows in each)
            is_exact = all(shown) or None
        return replace(y, biases=biases, deterministic=is_exact)

"""A study at one moment."""

from dataclasses import dataclass
from functools import cached_property

from botorch_levelset.policy.failures import Failures
from botorch_levelset.policy.prices import Prices
from botorch_levelset.policy.settings import Settings
from botorch_levelset.policy.surrogates import Surrogates
from botorch_levelset.storage.censoring import Censoring
from botorch_levelset.storage.ledger import Ledger
from botorch_levelset.storage.results import Results, results_of
from botorch_levelset.storage.run import FAILED, FINISHED
from botorch_levelset.targets import Surface


@dataclass(frozen=True)
class State:
    """All that can be read without a fit. Later runs and revisions do not change it.

    Attributes:
        ledger: A snapshot of the runs. It is empty if another library keeps them, as Ax does.
        failures: The results, with the runs that gave none.
    """

    ledger: Ledger
    failures: Failures

    @property
    def settings(self) -> Settings:
        return self.failures.settings

    @property
    def results(self) -> Results:
        return self.failures.results

    @cached_property
    def prices(self) -> Prices:
        return Prices(self.settings.cost_rule, self.ledger.having(FINISHED, FAILED))

    def surrogates(self) -> Surrogates:
        """Return new keepers of the models, with the fits and forecasts of the last plan."""
        surrogates = Surrogates(self.settings)
        surrogates.restore(self.ledger.state, self.results)
        return surrogates

    @property
    def outputs(self) -> list[str]:
        """The names of the target's outputs, and of any others that the runs have returned."""
        others = (name for run in self.ledger.having(FINISHED) for name in run.outputs)
        return list(dict.fromkeys([*self.settings.target.outputs, *others]))

    def output_named(self, output: str | None) -> str:
        """Check the name of an output. It may be left out if the study is about just one."""
        names = self.settings.target.outputs
        known = self.outputs
        if output not in known and (output is not None or len(names) > 1):
            raise ValueError(f"output must be one of {known}, but is {output!r}.")
        return names[0] if output is None else output

    def results_of(self, output: str) -> Results:
        """Return the results of any one output, be it the target's or not."""
        runs = self.ledger.having(FINISHED)
        if self.settings.target.outputs != (output,):
            runs = [run for run in runs if output in run.outputs]
        return results_of(self.settings.space, runs, Surface(output=output), gradients=False)

    def censoring(self, output: str) -> Censoring:
        """Return the values that stand in for an output's infinite results in its model."""
        target = self.settings.target
        for part, own in zip(target.modelled, self.results.by_model(target), strict=True):
            if part.output == output:
                return own.censoring(part)
        return self.results_of(output).censoring(Surface(output=output))

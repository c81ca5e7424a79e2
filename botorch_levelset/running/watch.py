"""Stops a call of `Study.run` whose simulator cannot answer the question."""

from dataclasses import dataclass, field

from botorch_levelset.campaign.campaign import Campaign
from botorch_levelset.campaign.screening import vetted
from botorch_levelset.running.program.output import UNIT, are_rivals
from botorch_levelset.storage.run import FAILED, FINISHED, MissingOutputError, Run
from botorch_levelset.utils.text import printable


@dataclass
class Watch:
    """Looks at each ended run of one call.

    Attributes:
        failures: The runs that have failed since the last success.
    """

    campaign: Campaign
    budget: int
    failures: list[Run] = field(default_factory=list)

    def vetted(self, run: Run) -> Run:
        """Return the run as it is to be stored: as failed, if the study cannot use its outputs."""
        settings = self.campaign.settings
        names = settings.target.outputs
        run = vetted(run, settings, self.campaign.current_planner)
        if (clash := self._change_of_unit(run)) is not None:
            return run.failed(clash)
        is_void = run.status == FINISHED and not any(run.results(names))
        if is_void and len(self._never_returned(run)) < len(names):
            return run.failed(f"MissingOutputError: {MissingOutputError.of(names, run)}")
        return run

    def _change_of_unit(self, run: Run) -> str | None:
        """Say so if a program printed V in the first run, and mV in this one."""
        units = {k: v for k, v in run.extras.items() if k.endswith(UNIT) and isinstance(v, str)}
        for first in self.campaign.ledger.having(FINISHED)[:1] if units else ():
            for key, unit in units.items():
                if are_rivals(old := str(first.extras.get(key, unit)), unit):
                    name = key.removesuffix(UNIT)
                    return f"The program gave two units for {name!r}: {old} and now {unit}."
        return None

    def see(self, run: Run) -> None:
        """Count a stored run, and raise if an output of the target never comes."""
        self.failures = [*self.failures, run] if run.status == FAILED else []
        if run.status == FINISHED and (absent := self._never_returned(run)):
            refusal = MissingOutputError.of(absent, run)
            refusal.add_note("That run's result is kept. revise(target=...) changes the question.")
            raise refusal
        if run.status == FINISHED:
            self._raise_if_never_a_cost(run)
        if run.status == FINISHED and (run.missing or run.withheld):
            self._raise_if_never_a_number(run)

    def _raise_if_never_a_cost(self, run: Run) -> None:
        name = self.campaign.settings.cost_rule.measured
        if name is not None and not self.campaign.prices.are_known:
            raise ValueError(
                printable(
                    f"The cost is the output {name!r}, which must be a positive number, but a run "
                    f"has returned {run.values}. Its result is kept. revise(cost=...) changes that."
                )
            )

    def _raise_if_never_a_number(self, run: Run) -> None:
        lacking = self.campaign.failures.lacking
        for name in self.campaign.failures.valueless:
            if len(lacking.get(name, ())) >= self._patience:
                last = run.withheld[name].value if name in run.withheld else run.returned.get(name)
                raise RuntimeError(
                    printable(
                        f"{len(lacking[name])} runs have finished, but none with a number for "
                        f"{name!r}. The last gave {last!r}. Their other outputs are kept."
                    )
                )

    def _never_returned(self, run: Run) -> list[str]:
        """Return those of the target's outputs that neither this run nor any other has named."""
        names = self.campaign.settings.target.outputs
        absent = [name for name in names if not run.mentions(name, names)]
        others = self.campaign.ledger.having(FINISHED) if absent else []
        return [name for name in absent if not any(each.mentions(name, names) for each in others)]

    @property
    def _patience(self) -> int:
        settings = self.campaign.settings
        return max(settings.initial_runs * settings.first_replicates, 10)

    @property
    def is_hopeless(self) -> bool:
        patience = self._patience
        if self.campaign.ledger.count(FINISHED):
            return len(self.failures) >= 2 * patience
        return len(self.failures) >= (
            1 if self.campaign.ledger.count(FINISHED, FAILED) >= self.budget else patience
        )

    def raise_if_hopeless(self) -> None:
        if self.is_hopeless:
            first = self.failures[0]
            raise RuntimeError(
                f"The last {len(self.failures)} runs all failed. Once the cause is mended, "
                f"retry() queues them again. The first, at {first.x}, ended with:\n\n"
                + printable(first.reason)
            )

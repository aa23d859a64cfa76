"""What is doubtful about a model's processes, in at most three warnings: too few events, unseen data, and the lag."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.units import format_time
from vampnet_plugin.exceptions import listing
from vampnet_plugin.kinetics.estimation.estimates import Estimates
from vampnet_plugin.kinetics.estimation.koopman import KoopmanModel
from vampnet_plugin.kinetics.validation.bootstrap import interval
from vampnet_plugin.kinetics.validation.events import FEW_EVENTS, Events
from vampnet_plugin.kinetics.validation.held_out import MAX_SHRINKAGE, HeldOut

DRIFT, DRIFT_MULTIPLE, DRIFT_SAMPLES = 0.07, 4, 200
MAX_WARNINGS = 3


def longer_lag(estimates: Estimates, lagtime: int) -> int:
    """Return the lag at which plain timescales are checked for convergence; ``lagtime`` if no longer one fits."""
    multiple = 1 if estimates.data.paired else np.clip(estimates.longest_lag() // lagtime, 1, DRIFT_MULTIPLE)
    return lagtime * int(multiple)


class Drift(NamedTuple):
    """How the plain timescales change up to a ``longer`` lag, and what the correction for memory makes of them.

    ``changes`` are relative, and zero where sampling error explains them. ``corrected`` is NaN where it is unknown.
    """

    longer: int
    changes: Array
    corrected: Array

    @classmethod
    def of(cls, estimates: Estimates, model: KoopmanModel) -> "Drift | None":
        """Compare the plain ``model`` with the estimate at a longer lag. Return None if they agree."""
        if model.is_corrected or (longer := longer_lag(estimates, model.lagtime)) == model.lagtime:
            return None
        early, late = model.timescales(), estimates.koopman(longer).timescales()
        with np.errstate(divide="ignore", invalid="ignore"):
            changes = np.where((early > longer / 2) & (early < model.moments.n_pairs), late / early - 1, 0)
            if np.abs(changes).max() <= DRIFT:
                return None
            resampling = estimates.resampling(model.lagtime, max(early[0], longer), DRIFT_SAMPLES, 0)
            short, long = (
                np.array([sample.timescales() for sample in estimates.models(lag, resampling)[1:]])
                for lag in (model.lagtime, longer)
            )
            low, high = interval(long / short - 1, 0.99)
            changes = np.where((np.abs(changes) > DRIFT) & (low * high > 0), changes, 0)
        if not changes.any():
            return None
        corrected = [np.where(each.delays > 0, each.timescales(), np.nan) for each in estimates.corrected()]
        return cls(longer, changes, corrected[0] if corrected else np.full(len(changes), np.nan))


def at_most_three(findings: list[str]) -> list[str]:
    """Join the least grave of ``findings``, which come last, so that nothing is hidden and few warnings remain."""
    return (
        [*findings[: MAX_WARNINGS - 1], " ".join(findings[MAX_WARNINGS - 1 :])] if findings[MAX_WARNINGS:] else findings
    )


def _likewise(processes: Array, singular: str, plural: str) -> list[str]:
    """Name the processes after the first, which is described in full."""
    others = processes[1:] + 1
    if not len(others):
        return []
    return [f"Timescales {listing(others, 12)} {plural}." if len(others) > 1 else f"Timescale {others[0]} {singular}."]


@dataclass(frozen=True)
class Evidence:
    """All that bears on a model's processes."""

    model: KoopmanModel
    events: Events
    held_out: HeldOut
    drift: Drift | None
    timestep_ps: float | None

    def findings(self) -> list[str]:
        """Return one warning for each kind of doubt. It describes the slowest such process, and names others."""
        return [
            " ".join(text)
            for text in (self._sampling() + self._adjustment(), self.unconfirmed(), self._lag() + self._shortfall())
            if text
        ]

    def _time(self, frames: float) -> str:
        return format_time(frames, self.timestep_ps)

    def _sampling(self) -> list[str]:
        model, events = self.model, self.events
        is_one_way = (np.array(events.counts) == 0) | (model.has_no_bound & ~model.is_still_rising)
        few = np.flatnonzero(model.is_resolved & (is_one_way | (np.array(events.counts) < FEW_EVENTS)))
        if not len(few):
            return []
        entries, exits, states = events.entries[few[0]], events.exits[few[0]], events.rare_states[few[0]]
        where = f"state{'s' if len(states) > 1 else ''} {listing(states)}"
        counts = f"{entries} {'entry' if entries == 1 else 'entries'} into {where} and {exits} exit{'s' * (exits != 1)}"
        if entries == exits == 0:
            claim = f"cannot be known, because the data is disconnected: no trajectory enters or leaves {where}"
            remedy = (
                "The populations on the two sides cannot be known either. Simulate the passage, or model them apart."
            )
        elif is_one_way[few[0]]:
            claim = f"is only a lower bound, because the data drifts one way: it shows {counts}"
            remedy = (
                "Quote only the lower end of its interval, and do not take the populations for those of equilibrium. "
                f"Simulate more from {where if entries >= exits else 'the other states'}."
            )
        else:
            claim = f"rests on few events: {counts}"
            remedy = f"Quote it and the populations only with their intervals, and simulate more from {where}."
        return [
            f"Timescale {few[0] + 1} {claim}.",
            remedy,
            *_likewise(few, "also rests on few events", "also rest on few events"),
        ]

    def _adjustment(self) -> list[str]:
        model = self.model
        if not model.is_adjusted:
            return []
        if model.is_corrected:
            return [
                "The runs drift too steadily for the equilibrium to follow from the drift. The populations therefore "
                "come from the counted passages, and are only roughly known."
            ]
        smallest = model.plain.stationary_distribution.min()
        fault = f"a population of {smallest:.1%}" if smallest < -5e-4 else "a process or a population without bound"
        return [
            f"The plain Koopman estimate has {fault}. To make it physical, the data is moved "
            f"{model.symmetrised_share:.0%} of the way to time symmetry, by counting pairs backwards too. All results "
            "come from that estimate, and model.plain keeps the unchanged one."
        ]

    def unconfirmed(self) -> list[str]:
        """Return the sentences about processes that unseen trajectories do not show."""
        refuted = np.flatnonzero(self.held_out.is_refuted & self.model.is_resolved)
        if not len(refuted):
            return []
        seen, unseen = self.model.timescales()[refuted[0]], self.held_out.timescales[refuted[0]]
        found = (
            f"lasts {self._time(unseen)} instead of {self._time(seen)}"
            if MAX_SHRINKAGE * unseen < seen
            else "hardly shows"
        )
        remedies = "more trajectories or fewer features" + (", or fewer states" if self.model.n_states > 2 else "")
        return [
            f"Timescale {refuted[0] + 1} is not confirmed: on trajectories that the network never saw, it {found}.",
            "Either few trajectories hold the process, or the network overfits.",
            f"Do not quote it without its interval, and use {remedies}.",
            *_likewise(refuted, "is not confirmed either", "are not confirmed either"),
        ]

    def _shortfall(self) -> list[str]:
        if self.held_out.falls_short is None or not len(short := np.flatnonzero(self.held_out.falls_short)):
            return []
        return [
            f"Timescale {short[0] + 1} is only a lower bound, because the data holds more processes of about this "
            "speed than the model has states for, so that it may mix or skip some.",
            *_likewise(short, "is a lower bound too", "are lower bounds too"),
        ]

    def _lag(self) -> list[str]:
        model, drift = self.model, self.drift
        if len(rising := np.flatnonzero(model.is_still_rising & model.is_resolved)):
            return [
                f"Timescale {rising[0] + 1} is corrected for the states' memory, but still rises at the longest "
                f"delay that can be used. Treat {self._time(model.timescales()[rising[0]])} as a lower bound.",
                "Longer runs, or features that separate the states better, would settle it.",
                *_likewise(rising, "still rises too", "still rise too"),
            ]
        # What is not confirmed has a graver fault, and the correction would not mend it.
        if drift is None or not len(drifting := np.flatnonzero(drift.changes * ~self.held_out.is_refuted)):
            return []
        change, corrected = drift.changes[drifting[0]], drift.corrected[drifting[0]]
        bound = ", so it is a lower bound" if change > 0 else ""
        if np.isfinite(corrected):
            remedy = (
                f"Corrected for the states' memory, it is {self._time(corrected)} instead of "
                f"{self._time(model.timescales()[drifting[0]])}. Fit with memory=True to get the corrected kinetics."
            )
        else:
            remedy = "Use a longer lag, or features that separate the states better."
        return [
            f"Timescale {drifting[0] + 1} has not converged in the lag: it changes by {change:+.0%} from a lag of "
            f"{self._time(model.lagtime)} to one of {self._time(drift.longer)}{bound}.",
            remedy,
            *_likewise(drifting, "has not converged either", "have not converged either"),
        ]

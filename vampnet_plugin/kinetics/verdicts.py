"""One verdict per process: what is known, what is not, and what to do."""

from dataclasses import dataclass

import numpy as np

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.units import format_time
from vampnet_plugin.exceptions import listing
from vampnet_plugin.kinetics.bootstrap import Bootstrap, interval
from vampnet_plugin.kinetics.events import FEW_EVENTS, Events, lower_bounds
from vampnet_plugin.kinetics.held_out import MAX_SHRINKAGE, HeldOut
from vampnet_plugin.kinetics.koopman import KoopmanModel

DRIFT = 0.07


def lag_drifts(short: Bootstrap, long: Bootstrap) -> Array:
    """The relative change of each timescale between two lags, or zero where sampling error explains it.

    Both come from the same resampled blocks.
    """
    (early, early_samples), (late, late_samples) = short.timescales(), long.timescales()
    with np.errstate(divide="ignore", invalid="ignore"):
        change, (low, high) = late / early - 1, interval(late_samples / early_samples - 1, 0.99)
        is_judged = (early > long.lagtime / 2) & (early < short.prior.moments.n_pairs)
        return np.where(is_judged & (np.abs(change) > DRIFT) & (low * high > 0), change, 0.0)


@dataclass(frozen=True)
class Evidence:
    """All that bears on a model's processes. ``drifts`` are :func:`lag_drifts` up to ``longer_lag``."""

    model: KoopmanModel
    events: Events
    held_out: HeldOut
    drifts: Array
    longer_lag: int
    timestep_ps: float | None

    def findings(self) -> list[str]:
        """The verdicts of the doubtful processes, slowest first. The first also says if the model was adjusted."""
        resolved = np.flatnonzero(self.model.is_resolved).tolist()
        findings = [verdict for process in resolved if (verdict := self.verdict(process))]
        if self.model.is_adjusted:
            findings[:1] = [" ".join([*findings[:1], adjustment(self.model)])]
        return findings

    def verdict(self, process: int) -> str | None:
        """The doubts about one process, the gravest first, and the remedy for that one; None if there are none."""
        doubts = [doubt for doubt in (self._sampling(process), self._unseen(process), self._drift(process)) if doubt]
        if not doubts:
            return None
        claims, remedies = zip(*doubts, strict=True)
        return f"Timescale {process + 1} {'. It '.join(claims)}. {remedies[0]}"

    def _time(self, frames: float) -> str:
        return format_time(frames, self.timestep_ps)

    def _sampling(self, process: int) -> tuple[str, str] | None:
        entries, exits = self.events.entries[process], self.events.exits[process]
        states = self.events.rare_states[process]
        where = f"state{'s' if len(states) > 1 else ''} {listing(states)}"
        counts = f"{entries} {'entry' if entries == 1 else 'entries'} into {where} and {exits} exit{'s' * (exits != 1)}"
        if entries == exits == 0:
            return (
                f"cannot be known, nor can the populations on its two sides, since the data is disconnected: no "
                f"trajectory enters or leaves {where}",
                "Simulate the passage, or model the sets apart.",
            )
        if lower_bounds(self.model, self.events)[process]:
            return (
                f"is only a lower bound, since the data drifts one way ({counts}); the populations on its two sides "
                "are not those of equilibrium",
                "Quote only the lower end of its interval, and simulate more from "
                f"{where if entries >= exits else 'the other states'}.",
            )
        if self.events.counts[process] < FEW_EVENTS:
            return (
                f"rests on few events: {counts}",
                f"Quote it and the populations only with their intervals, and simulate more from {where}.",
            )
        return None

    def _unseen(self, process: int) -> tuple[str, str] | None:
        if not self.held_out.is_refuted[process]:
            return None
        seen, unseen = self.model.timescales()[process], self.held_out.timescales[process]
        found = f"it lasts {self._time(unseen)} instead of {self._time(seen)}"
        return (
            f"is not confirmed: on trajectories that the network never saw, "
            f"{found if MAX_SHRINKAGE * unseen < seen else 'it hardly shows'}, so either few "
            "trajectories hold it or the network overfits",
            "Do not quote it without its interval; use more trajectories, fewer features or fewer states.",
        )

    def _drift(self, process: int) -> tuple[str, str] | None:
        if not (change := self.drifts[process]):
            return None
        return (
            f"has not converged in the lag: it changes by {change:+.0%} from {self._time(self.model.lagtime)} to "
            f"{self._time(self.longer_lag)}",
            "It is a lower bound: use a longer lag, or features that separate the states better."
            if change > 0
            else "The network may have memorised transitions, or the dynamics have inertia: use a longer lag.",
        )


def adjustment(model: KoopmanModel) -> str:
    """Why, and how far, ``model`` differs from the plain estimate."""
    smallest = model.plain.stationary_distribution.min()
    fault = f"a population of {smallest:.1%}" if smallest < -5e-4 else "a process or a population without bound"
    return (
        f"The plain Koopman estimate has {fault}, so all results come from a physical one, moved "
        f"{model.symmetrised_share:.0%} of the way to time symmetry; model.plain keeps the former."
    )

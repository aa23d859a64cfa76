"""Passage times, rates, free energies and pathways between sets of states."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from deeptime.markov.msm import MarkovStateModel
from scipy.special import gammaincinv

from vampnet_plugin.arrays import Array, Indices
from vampnet_plugin.data.frames import spans
from vampnet_plugin.data.units import Lag, format_rate, format_span, format_time
from vampnet_plugin.display import ShownAsTable, TextTable
from vampnet_plugin.exceptions import collected_warnings, listing, whole_number
from vampnet_plugin.kinetics.analysis import Kinetics
from vampnet_plugin.kinetics.bootstrap import Bootstrap, interval
from vampnet_plugin.kinetics.events import CORE, FEW_EVENTS
from vampnet_plugin.kinetics.koopman import RESOLVED, KoopmanModel, orthogonaliser
from vampnet_plugin.kinetics.moments import CHUNK_PAIRS

FEWEST_EVENTS = 3  # with fewer, a passage time is given as a bound
PATHWAY_SHARE, MAX_PATHWAYS = 0.99, 5
QUANTITIES = ("mfpt", "rate", "free_energy")


def states_of(name: str, states: int | Iterable[int], n_states: int) -> list[int]:
    """One state or several, as a checked list."""
    items = list(states) if isinstance(states, Iterable) else [states]
    if not items:
        raise ValueError(f"{name} holds no state.")
    return sorted({whole_number(f"A state in {name}", state, 0, n_states - 1) for state in items})


def per_frame(matrix: Array, lagtime: int) -> Array:
    """The ``lagtime``-th root of a transition matrix.

    At the lag itself, a visit that is over within one lag goes unseen, and passage times come out too long.
    A process that has decayed within the lag gets the fastest rate that the lag can show.
    """
    if lagtime == 1:
        return matrix
    values, vectors = np.linalg.eig(matrix)
    values = np.where(values.real > RESOLVED / 3, values, RESOLVED / 3).astype(complex)
    return np.asarray((vectors * values ** (1 / lagtime) @ np.linalg.pinv(vectors)).real)


def crisp_matrix(model: KoopmanModel) -> Array:
    """The Koopman matrix per frame, on the nearest states that do not overlap. It has the same timescales."""
    basis = np.eye(model.n_states) if model.reversible else orthogonaliser(model.moments.overlap)
    return per_frame(np.linalg.pinv(basis) @ model.koopman_matrix @ basis, model.lagtime)


def passage_times(matrices: Array, populations: Array, source: list[int], target: list[int]) -> Array:
    """For each matrix ``T``, the mean over ``source`` of the ``m`` with ``m = 1 + T m`` outside ``target``.

    deeptime solves the same equation, but refuses the slightly negative entries that overlap leaves; clipping
    those would shorten slow passages.
    """
    outside = np.setdiff1d(np.arange(matrices.shape[-1]), target)
    leaving = (1 + 1e-14) * np.eye(len(outside)) - matrices[:, outside][:, :, outside]
    times = np.linalg.solve(leaving, np.ones((*leaving.shape[:2], 1)))[:, np.searchsorted(outside, source), 0]
    shares = np.maximum(populations[:, source], 1e-300)
    mean = (times * shares).sum(axis=1) / shares.sum(axis=1)
    return np.asarray(np.where((mean > 0) & (mean < 1e13), mean, np.inf))


class Passages(NamedTuple):
    """How often the data goes from the core of one set to that of another, and the frames spent on the way."""

    count: int  # type: ignore[assignment]
    waited: float


def count_passages(kinetics: Kinetics, source: list[int], target: list[int]) -> tuple[Passages, Passages]:
    """There and back."""
    sides = np.concatenate(
        [
            (rows[:, source].sum(axis=1) > 1 - CORE) + 2 * (rows[:, target].sum(axis=1) > 1 - CORE)
            for rows in map(kinetics.rows.__getitem__, spans(len(kinetics.rows), CHUNK_PAIRS))
        ]
    )
    starts = kinetics.data.pairs(kinetics.lagtime).frame_offsets[:-1]
    is_marked = sides > 0
    is_marked[starts[starts < len(sides)]] = True
    latest = sides[np.maximum.accumulate(np.where(is_marked, np.arange(len(sides)), 0))]
    before = np.roll(latest, 1)
    before[starts[starts < len(sides)]] = 0
    there, back = (Passages(int(((before == a) & (latest == 3 - a)).sum()), float((before == a).sum())) for a in (1, 2))
    return there, back


class Pathway(NamedTuple):
    """The states in the order of their visits, and this route's share of the flux."""

    states: list[int]
    share: float


@dataclass(frozen=True, repr=False)
class Rates(ShownAsTable):
    """From the ``source`` states to the ``target`` states. Times are in frames, and the table has physical units.

    Attributes
    ----------
    mfpt : the mean first-passage time; with no passage in the data, its 95 % lower bound
    rate : ``1 / mfpt``, per frame
    free_energy : of the target less that of the source, in kT
    pathways : the main routes, by falling share of the flux
    n_events : the passages in the data
    is_lower_bound : whether there are too few for more than a lower bound on ``mfpt``, the low end of its interval
    """

    source: list[int]
    target: list[int]
    analysis: "RateAnalysis"

    @cached_property
    def _passages(self) -> tuple[Passages, Passages]:
        return count_passages(self.analysis.kinetics, self.source, self.target)

    @cached_property
    def _times(self) -> Array:
        return passage_times(self.analysis.matrices, self.analysis.populations, self.source, self.target)

    def _free_energies(self, populations: Array) -> Array:
        source, target = (np.maximum(populations[:, s].sum(axis=1), 1e-300) for s in (self.source, self.target))
        return np.asarray(np.log(source / target))

    @property
    def timestep_ps(self) -> float | None:
        """The time between frames, or None if unknown."""
        return self.analysis.kinetics.data.timestep_ps

    @property
    def n_events(self) -> int:
        return self._passages[0].count

    @property
    def is_lower_bound(self) -> bool:
        return self.n_events < FEWEST_EVENTS

    @property
    def mfpt(self) -> float:
        return float(self._times[0]) if self.n_events else self.interval()[0]

    @property
    def rate(self) -> float:
        return 1 / self.mfpt if self.mfpt else np.inf

    @property
    def free_energy(self) -> float:
        return float(self._free_energies(self.analysis.populations[:1])[0])

    @property
    def samples(self) -> Array:
        """The bootstrap samples of ``mfpt``."""
        return self._times[1:]

    @cached_property
    def pathways(self) -> list[Pathway]:
        """From deeptime's transition path theory; none where the data does not connect the sets both ways."""
        msm, states = self.analysis.msm
        ends = [np.flatnonzero(np.isin(states, each)).tolist() for each in (self.source, self.target)]
        if msm is None or not all(ends):
            return []
        flux = msm.reactive_flux(*ends)
        paths, capacities = flux.pathways(fraction=PATHWAY_SHARE)
        found = (
            Pathway(states[path].tolist(), float(share / flux.total_flux))
            for path, share in zip(paths, capacities, strict=True)
        )
        return sorted(found, key=lambda pathway: -pathway.share)[:MAX_PATHWAYS]

    def interval(self, quantity: str = "mfpt", confidence: float = 0.95) -> tuple[float, float]:
        """The bounds of "mfpt", "rate" or "free_energy".

        Those of the passage time widen with those of the timescale that it rests on. With few passages they also
        span Poisson's exact interval, since resampling cannot tell how many more or fewer there might have been.
        """
        if quantity not in QUANTITIES:
            raise ValueError(f"Choose from {listing(map(repr, QUANTITIES))}, not {quantity!r}.")
        (there, back), tail = self._passages, (1 - confidence) / 2
        if quantity == "free_energy":
            ends = np.append(
                interval(self._free_energies(self.analysis.populations[1:]), confidence),
                self._free_energies(self.analysis.bootstrap.extreme_populations(confidence)),
            )
            low, high = float(ends.min()), float(ends.max())
            return low if back.count else -np.inf, high if there.count else np.inf
        low, high = np.multiply(interval(self.samples, confidence), self.analysis.widening(self.source, self.target))
        if there.count == 0:
            low = there.waited / gammaincinv(1, confidence)
        elif there.count < FEW_EVENTS:
            centre = there.count * self._times[0] if np.isfinite(self._times[0]) else there.waited
            low = min(low, centre / gammaincinv(there.count + 1, 1 - tail))
            high = max(high, centre / gammaincinv(there.count, tail))
        low, high = float(low), np.inf if self.is_lower_bound else float(high)
        return (low, high) if quantity == "mfpt" else (1 / high, 1 / low if low else np.inf)

    @property
    def doubt(self) -> str | None:
        """What too few passages leave unknown."""
        count = f"The data holds {self.n_events} passage(s) from state {listing(self.source)} to {listing(self.target)}"
        if self.is_lower_bound:
            bound = format_time(self.interval()[0], self.timestep_ps)
            return f"{count}, too few for more than a bound: the passage time is at least {bound}."
        return f"{count}. Quote the rate only with its interval." if self.n_events < FEW_EVENTS else None

    def table(self) -> TextTable:
        """The three quantities in physical units, and the pathways."""
        step, (slowest, fastest), energies = self.timestep_ps, self.interval("rate"), self.interval("free_energy")
        rates = f"{format_rate(slowest, step)} to" if slowest else "at most"
        rows = [
            [
                "mean first-passage time",
                format_time(self.mfpt, step) if self.n_events else "",
                format_span(*self.interval(), step),
            ],
            ["rate", format_rate(self.rate, step) if self.n_events else "", f"{rates} {format_rate(fastest, step)}"],
            ["free energy", f"{self.free_energy:+.2f} kT", "{:+.2f} to {:+.2f} kT".format(*energies)],
            *(["pathway " + " → ".join(map(str, path.states)), f"{path.share:.0%}", ""] for path in self.pathways),
        ]
        title = f"From state {listing(self.source)} to {listing(self.target)}: {self.n_events:,} passage(s) in the data"
        return TextTable(title, ["", "estimate", "95 % interval"], rows, [self.doubt] if self.doubt else [])


class RateAnalysis:
    """What the rates between any states of one data set share. Arrays hold the estimate, and then the samples."""

    def __init__(self, kinetics: Kinetics, bootstrap: Bootstrap) -> None:
        self.kinetics, self.bootstrap, models = kinetics, bootstrap, [bootstrap.prior, *bootstrap.samples]
        self.matrices = np.array([crisp_matrix(model) for model in models])
        self.populations = np.array([model.stationary_distribution for model in models])

    @classmethod
    def of(cls, kinetics: Kinetics, n_samples: int, seed: int | None, lagtime: Lag | None = None) -> "RateAnalysis":
        """With a bootstrap of its own."""
        kinetics.require_dynamics()
        return cls(kinetics, kinetics.resample(n_samples, seed, lagtime))

    def between(self, source: Any, target: Any) -> Rates:
        """Each is a state or several."""
        n_states = self.bootstrap.prior.n_states
        source, target = states_of("source", source, n_states), states_of("target", target, n_states)
        if shared := set(source) & set(target):
            raise ValueError(f"State {listing(sorted(shared))} is in both the source and the target.")
        return Rates(source, target, self)

    def lifetime(self, state: int) -> Rates:
        """The passage from a state to any other."""
        return self.between(state, np.delete(np.arange(self.bootstrap.prior.n_states), state))

    @cached_property
    def msm(self) -> tuple[MarkovStateModel | None, Indices]:
        """An MSM per frame, in which one step is no longer two transitions, and the states that it covers."""
        try:
            with collected_warnings([]):
                msm = self.kinetics.to_msm(self.bootstrap.lagtime, reversible=False)
        except ValueError:
            return None, np.zeros(0, np.int64)
        matrix = np.maximum(per_frame(msm.transition_matrix, msm.lagtime), 1e-12 * msm.transition_matrix)
        return MarkovStateModel(matrix / matrix.sum(axis=1, keepdims=True)), msm.states

    @cached_property
    def _factors(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            factors = np.divide(self.bootstrap.interval(), self.bootstrap.sampling_interval())
        return np.asarray(np.where(np.isfinite(factors), factors, 1))

    def widening(self, source: list[int], target: list[int]) -> Array:
        """The factors by which unseen data and longer lags widen the interval of the passage's main process."""
        model = self.bootstrap.prior
        centres = model.moments.overlap @ model.eigenvectors[:, 1:].real
        sizes = np.maximum(model.moments.overlap.sum(axis=1), 1e-300)
        start, end = (centres[states].sum(axis=0) / sizes[states].sum() for states in (source, target))
        return np.asarray(
            self._factors[:, np.argmax(np.abs(end * (end - start)) * np.minimum(model.timescales(), 1e15))]
        )

"""Passage times, rates, free energies and pathways between sets of states."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from deeptime.markov import ReactiveFlux
from deeptime.markov.msm import MarkovStateModel
from scipy.sparse.csgraph import connected_components
from scipy.special import gammaincinv

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.units import format_rate, format_span, format_time
from vampnet_plugin.display import Record, ShownAsTable, TextTable, record, time_record
from vampnet_plugin.exceptions import listing, whole_number
from vampnet_plugin.kinetics.estimation.rate_matrix import rate_matrices
from vampnet_plugin.kinetics.validation.bootstrap import Bootstrap, interval
from vampnet_plugin.kinetics.validation.events import FEW_EVENTS

if TYPE_CHECKING:
    from vampnet_plugin.kinetics.analysis.kinetics import Kinetics

FEWEST_EVENTS = 3  # with fewer, a passage time is given as a bound
PATHWAY_SHARE, MAX_PATHWAYS = 0.99, 5
QUANTITIES = ("mfpt", "rate", "free_energy")


def states_of(name: str, states: int | Iterable[int], n_states: int) -> list[int]:
    """Check one state or several, and return them as a list."""
    items = list(states) if isinstance(states, Iterable) else [states]
    if not items:
        raise ValueError(f"{name} holds no state.")
    return sorted({whole_number(f"A state in {name}", state, 0, n_states - 1) for state in items})


def passage_times(rates: Array, populations: Array, source: list[int], target: list[int]) -> Array:
    """Return the mean first-passage time for each rate matrix ``Q`` and its populations.

    That is the mean over ``source`` of the ``m`` with ``Q m = -1`` outside ``target``. deeptime solves the same
    equation for one matrix at a time, which would be slow for all samples and all pairs of states.
    """
    outside = np.setdiff1d(np.arange(rates.shape[-1]), target)
    leaving = 1e-14 * np.eye(len(outside)) - rates[:, outside][:, :, outside]
    times = np.linalg.solve(leaving, np.ones((*leaving.shape[:2], 1)))[:, np.searchsorted(outside, source), 0]
    shares = np.maximum(populations[:, source], 1e-300)
    mean = (times * shares).sum(axis=1) / shares.sum(axis=1)
    return np.asarray(np.where((mean > 0) & (mean < 1e13), mean, np.inf))


class Counted(NamedTuple):
    """How often the data goes from the core of one set to that of another, and the frames spent on the way."""

    count: int  # type: ignore[assignment]
    waited: float


class Pathway(NamedTuple):
    """The states in the order of their visits, and this route's share of the flux."""

    states: list[int]
    share: float


class Flux(NamedTuple):
    """deeptime's reactive flux, and the model's state that each of its nodes stands for."""

    reactive_flux: ReactiveFlux
    states: list[Any]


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

    @property
    def ends(self) -> tuple[str, str]:
        """How messages name the source and the target."""
        return f"state {listing(self.source)}", listing(self.target)

    @cached_property
    def _passages(self) -> tuple[Counted, Counted]:
        visits = self.analysis.visits
        return Counted(*visits.between(self.source, self.target)), Counted(*visits.between(self.target, self.source))

    @cached_property
    def _times(self) -> Array:
        return passage_times(self.analysis.matrices, self.analysis.populations, self.source, self.target)

    def _free_energies(self, populations: Array) -> Array:
        source, target = (np.maximum(populations[:, s].sum(axis=1), 1e-300) for s in (self.source, self.target))
        return np.asarray(np.log(source / target))

    @cached_property
    def _energies(self) -> Array:
        return self._free_energies(self.analysis.populations)

    def _energy_bounds(self, confidence: float) -> tuple[Array, Array]:
        extremes = self._free_energies(self.analysis.bootstrap.extreme_populations(confidence))
        ends = np.append(interval(self._energies[1:], confidence), extremes)
        return ends.min(), ends.max()

    def _widening(self) -> Array:
        return self.analysis.widening(self.source, self.target)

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
        return float(self._energies[0])

    @property
    def free_energy_kt(self) -> float:
        """The free energy of the target less that of the source, in kT."""
        return self.free_energy

    @property
    def mfpt_ps(self) -> float:
        """The mean first-passage time in picoseconds."""
        if self.timestep_ps is None:
            raise ValueError("The time step is unknown. Give it to vp.load: timestep='1 ns'.")
        return self.mfpt * self.timestep_ps

    @property
    def rate_per_second(self) -> float:
        """One over the mean first-passage time, in 1/s."""
        return 1e12 / self.mfpt_ps if self.mfpt_ps else np.inf

    @property
    def samples(self) -> Array:
        """The bootstrap samples of ``mfpt``."""
        return self._times[1:]

    @cached_property
    def flux(self) -> Flux | None:
        """From deeptime's transition path theory; None where the rate matrix does not connect the sets both ways."""
        rates = self.analysis.matrices[0]
        sets = connected_components(rates > 0, connection="strong")[1]
        shared = np.intersect1d(sets[self.source], sets[self.target])
        if not len(shared):
            return None
        states = np.flatnonzero(sets == shared[0])
        step = (np.eye(len(states)) + rates[np.ix_(states, states)]).clip(0)
        msm = MarkovStateModel(step / step.sum(axis=1, keepdims=True))
        ends = (np.flatnonzero(np.isin(states, each)).tolist() for each in (self.source, self.target))
        return Flux(msm.reactive_flux(*ends), states.tolist())

    @cached_property
    def pathways(self) -> list[Pathway]:
        """The main routes of the :attr:`flux`."""
        if self.flux is None:
            return []
        flux, states = self.flux
        found = (
            Pathway([states[node] for node in path], float(share / flux.total_flux))
            for path, share in zip(*flux.pathways(fraction=PATHWAY_SHARE), strict=True)
        )
        return sorted(found, key=lambda pathway: -pathway.share)[:MAX_PATHWAYS]

    def interval(self, quantity: str = "mfpt", confidence: float = 0.95) -> tuple[float, float]:
        """Return the interval of the passage time, the rate or the free-energy difference.

        That of the passage time widens with that of the timescale which it rests on. With few passages it also spans
        Poisson's exact interval, since resampling cannot tell how many more or fewer there might have been.

        Parameters
        ----------
        quantity : {"mfpt", "rate", "free_energy"}
            Which one.
        confidence : float
            The probability that the interval is to hold.

        Returns
        -------
        low, high : float
            In frames, per frame, or in kT.
        """
        if quantity not in QUANTITIES:
            raise ValueError(f"Choose from {listing(map(repr, QUANTITIES))}, not {quantity!r}.")
        (there, back), tail = self._passages, (1 - confidence) / 2
        if quantity == "free_energy":
            low, high = map(float, self._energy_bounds(confidence))
            return low if back.count else -np.inf, high if there.count else np.inf
        low, high = np.multiply(interval(self.samples, confidence), self._widening())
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
        count = f"The data holds {self.n_events} passage(s) from {' to '.join(self.ends)}"
        if self.is_lower_bound:
            bound = format_time(self.interval()[0], self.timestep_ps)
            return f"{count}, too few for more than a bound: the passage time is at least {bound}."
        return f"{count}. Quote the rate only with its interval." if self.n_events < FEW_EVENTS else None

    def passage_record(self, quantity: str = "mean first-passage time", **more: Any) -> Record:
        """Return the passage time as a row of numbers. A mere bound has no estimate."""
        estimate = np.nan if self.is_lower_bound else self.mfpt
        return time_record(quantity, estimate, *self.interval(), self.timestep_ps, **more, events=self.n_events)

    def records(self) -> list[Record]:
        """Return the passage time, the free energy and the pathways' shares of the flux."""
        rows = [self.passage_record(), record("free energy", self.free_energy, *self.interval("free_energy"), "kT")]
        return rows + [record("pathway " + " to ".join(map(str, each.states)), each.share) for each in self.pathways]

    def table(self) -> TextTable:
        """Tabulate the three quantities in physical units, and the pathways."""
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
        title = f"From {' to '.join(self.ends)}: {self.n_events:,} passage(s) in the data"
        return TextTable(title, ["", "estimate", "95 % interval"], rows, [self.doubt] if self.doubt else [])


class RateAnalysis:
    """The rate matrix of one data set, which all passages share. Arrays hold the estimate, and then the samples."""

    def __init__(self, kinetics: "Kinetics", bootstrap: Bootstrap) -> None:
        self.kinetics, self.bootstrap, models = kinetics, bootstrap, [bootstrap.prior, *bootstrap.samples]
        self.visits = kinetics.visits(bootstrap.prior)
        self.matrices = rate_matrices(models, kinetics.resampled_passages(self.visits, bootstrap.resampling))
        self.populations = np.array([model.stationary_distribution for model in models])

    def between(self, source: Any, target: Any) -> Rates:
        """Return the passage from ``source`` to ``target``, each of which is a state or several."""
        n_states = self.bootstrap.prior.n_states
        source, target = states_of("source", source, n_states), states_of("target", target, n_states)
        if shared := set(source) & set(target):
            raise ValueError(f"State {listing(sorted(shared))} is in both the source and the target.")
        return Rates(source, target, self)

    def lifetime(self, state: int) -> Rates:
        """Return the passage from a state to any other."""
        return self.between(state, np.delete(np.arange(self.bootstrap.prior.n_states), state))

    @cached_property
    def _factors(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            factors = np.divide(self.bootstrap.interval(), self.bootstrap.sampling_interval())
        factors = np.where(np.isfinite(factors), factors, 1)
        factors[1, self.bootstrap.prior.is_still_rising] = np.inf
        return np.asarray(factors)

    def widening(self, source: list[int], target: list[int]) -> Array:
        """Return the factors by which unseen data and longer lags widen the interval of the passage's main process."""
        model = self.bootstrap.prior
        centres = model.overlap @ model.eigenvectors[:, 1:].real
        sizes = np.maximum(model.overlap.sum(axis=1), 1e-300)
        start, end = (centres[states].sum(axis=0) / sizes[states].sum() for states in (source, target))
        return np.asarray(
            self._factors[:, np.argmax(np.abs(end * (end - start)) * np.minimum(model.timescales(), 1e15))]
        )


class PassageTimes(ShownAsTable):
    """The mean first-passage times between all pairs of states, in frames.

    ``times[i, j]`` is the :class:`Rates` of one pair.

    Attributes
    ----------
    mfpt : array of shape (n_states, n_states)
        From the state of each row to that of each column, with zeros on the diagonal.
    n_events : array of shape (n_states, n_states)
        The passages in the data. With fewer than three, only the lower end of the interval holds.
    lifetimes : list of Rates
        The passage from each state to any other.
    """

    def __init__(self, analysis: RateAnalysis) -> None:
        states = range(analysis.kinetics.n_states)
        self._rates = {(i, j): analysis.between(i, j) for i in states for j in states if i != j}
        self.lifetimes = [analysis.lifetime(state) for state in states]
        self.mfpt, self.n_events = self._matrix(lambda rates: rates.mfpt), self._matrix(lambda rates: rates.n_events)

    def _matrix(self, quantity: Callable[[Rates], float]) -> Array:
        states = range(len(self.lifetimes))
        return np.array([[0 if i == j else quantity(self[i, j]) for j in states] for i in states])

    def __getitem__(self, pair: tuple[int, int]) -> Rates:
        return self._rates[pair]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.mfpt, dtype)

    def interval(self, confidence: float = 0.95) -> tuple[Array, Array]:
        """Return the lower and the upper bounds of ``mfpt``."""
        low = self._matrix(lambda rates: rates.interval("mfpt", confidence)[0])
        return low, self._matrix(lambda rates: rates.interval("mfpt", confidence)[1])

    def records(self) -> list[Record]:
        """Return one row for each lifetime and each pair."""
        rows = [rates.passage_record("lifetime", source=i, target=None) for i, rates in enumerate(self.lifetimes)]
        return rows + [rates.passage_record(source=i, target=j) for (i, j), rates in self._rates.items()]

    def table(self) -> TextTable:
        """Return one row for each lifetime and each pair."""
        labelled = [(f"lifetime of {state}", rates) for state, rates in enumerate(self.lifetimes)]
        labelled += [(f"{i} → {j}", rates) for (i, j), rates in self._rates.items()]
        rows = [
            [
                label,
                "" if rates.is_lower_bound else format_time(rates.mfpt, rates.timestep_ps),
                format_span(*rates.interval(), rates.timestep_ps),
                f"{rates.n_events:,}",
            ]
            for label, rates in labelled
        ]
        return TextTable("Mean first-passage times", ["", "estimate", "95 % interval", "passages in the data"], rows)

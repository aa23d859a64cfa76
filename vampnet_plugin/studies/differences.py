"""The quantities of one condition, and their differences from those of another."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from vampnet_plugin.kinetics.analysis import Kinetics
from vampnet_plugin.kinetics.analysis.passage_times import PassageTimes
from vampnet_plugin.kinetics.analysis.rates import Rates
from vampnet_plugin.kinetics.analysis.set_rates import between
from vampnet_plugin.kinetics.analysis.state_rates import RateAnalysis
from vampnet_plugin.kinetics.counting import FEW_EVENTS
from vampnet_plugin.kinetics.uncertainty import Estimate
from vampnet_plugin.kinetics.validation.bootstrap import Bootstrap
from vampnet_plugin.kinetics.validation.chapman_kolmogorov import CKTest
from vampnet_plugin.support.arrays import Array

FEW_FRAMES = 100
Place = int | tuple[int, ...]  # a state, or a pair of them


@dataclass(frozen=True)
class Difference:
    """One condition less the reference, with its 95 % interval. It unpacks as ``estimate, low, high``.

    Attributes
    ----------
    estimate, low, high : array
        NaN is unknown.
    is_well_sampled : array
        Whether, in both conditions, the entry rests on at least ten passages and on states of at least 100 frames.
    """

    estimate: Array
    low: Array
    high: Array
    is_well_sampled: Array

    def __iter__(self) -> Iterator[Array]:
        return iter((self.estimate, self.low, self.high))

    @property
    def is_significant(self) -> Array:
        """Whether an entry is well sampled and its interval leaves out zero. One in twenty does so by chance."""
        return np.asarray(self.is_well_sampled & ((self.low > 0) | (self.high < 0)))

    def numbers_at(self, place: Place) -> tuple[float, float, float]:
        """Return the estimate and the interval of one entry."""
        return float(self.estimate[place]), float(self.low[place]), float(self.high[place])

    def verdict_at(self, place: Place) -> dict[str, bool]:
        """Return the columns of a record that say how far one entry can be trusted."""
        return {"significant": bool(self.is_significant[place]), "well sampled": bool(self.is_well_sampled[place])}


@dataclass(frozen=True, eq=False)
class Condition:
    """The kinetics of one condition on the shared states, and the states that it never visits."""

    kinetics: Kinetics
    analysis: RateAnalysis
    unvisited: list[int]

    @cached_property
    def bootstrap(self) -> Bootstrap:
        """Its timescales and populations."""
        return self.kinetics.as_bootstrap(self.analysis.uncertainty)

    @property
    def has_processes(self) -> bool:
        """Whether it visits more than one state."""
        return self.kinetics.n_states - len(self.unvisited) > 1

    @cached_property
    def ck_test(self) -> CKTest | None:
        """Its Chapman-Kolmogorov test, or None if there is nothing to test or the runs are too short."""
        if not self.has_processes:
            return None
        with suppress(ValueError):
            return self.kinetics.ck_test()
        return None

    @cached_property
    def passage_times(self) -> PassageTimes:
        """Between all pairs of states."""
        return PassageTimes(self.analysis)

    def estimate(self, quantity: str) -> Estimate:
        """Return the populations, the free energies ``-ln population`` or the passage times, with their intervals."""
        if quantity == "mfpt":
            numbers = np.array([self.passage_times.mfpt, *self.passage_times.interval()])
            numbers[:, self.unvisited] = np.nan
            numbers[:, np.eye(self.kinetics.n_states, dtype=bool)] = np.nan
            return Estimate(*numbers)
        uncertainty = self.analysis.uncertainty
        numbers = np.array([uncertainty.model.populations, *uncertainty.populations()])
        if quantity == "stationary_distribution":
            return Estimate(*numbers)
        # An unvisited state says nothing of how unlikely it is.
        numbers[:, self.unvisited] = np.nan
        with np.errstate(divide="ignore"):
            energies, highest, lowest = -np.log(numbers)
        return Estimate(energies, lowest, highest)

    def is_well_sampled(self, quantity: str) -> Array:
        """Say for each entry of a quantity whether it rests on more than a handful of frames and passages."""
        estimation = self.kinetics.estimation
        has_frames = np.bincount(estimation.states, minlength=self.kinetics.n_states) >= FEW_FRAMES
        if quantity == "mfpt":
            return np.asarray(np.outer(has_frames, has_frames) & (self.passage_times.n_events >= FEW_EVENTS))
        passages = estimation.visits.n_passages()
        round_trips = np.minimum(passages.sum(axis=0), passages.sum(axis=1))
        return np.asarray(has_frames & (round_trips >= FEW_EVENTS))

    def between(self, quantity: str, source: Any, target: Any) -> tuple[Estimate, bool]:
        """Return a quantity of a passage between any two sets, and whether it is well sampled."""
        rates = self.rates(source, target)
        n_events = rates.n_events
        if quantity == "mfpt":
            numbers = np.array([rates.mfpt, *rates.interval()])
        elif quantity == "free_energies":
            numbers = np.array([rates.free_energy_kt, *rates.interval("free_energy")])
        else:
            numbers = np.array([rates.populations[0], *rates.uncertainty.equilibrium(rates.populations)])
        if quantity != "mfpt":
            n_events = min(n_events, rates.network.end_visits.between([1], [0]).n_events)
        ends = rates.network.end_visits
        has_frames = np.bincount(ends.states, ends.core_frames, 2).min() >= FEW_FRAMES
        return Estimate(*numbers), bool(has_frames and n_events >= FEW_EVENTS)

    def rates(self, source: Any, target: Any) -> Rates:
        """Return the passage between states, or between sets of this condition's frames."""
        return between(self.analysis, source, target)

    def less(self, reference: "Condition", quantity: str) -> Difference:
        """Return the difference of a quantity from that in another condition."""
        difference = self.estimate(quantity).less(reference.estimate(quantity))
        return Difference(*difference, self.is_well_sampled(quantity) & reference.is_well_sampled(quantity))

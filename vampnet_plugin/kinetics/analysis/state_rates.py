"""Passages between the model's states, from its rate matrix."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.csgraph import shortest_path

from vampnet_plugin.kinetics.analysis.network import PassageNetwork
from vampnet_plugin.kinetics.analysis.rates import Counted, Rates
from vampnet_plugin.kinetics.analysis.survival import Arrivals
from vampnet_plugin.kinetics.estimators.estimation import Estimation
from vampnet_plugin.kinetics.model import TINY, Bound
from vampnet_plugin.kinetics.rate_matrix import rate_matrices
from vampnet_plugin.kinetics.uncertainty import Uncertainty
from vampnet_plugin.kinetics.wording import each_state
from vampnet_plugin.support.arrays import Array


class RateAnalysis:
    """The rate matrix of one data set, which all passages share. Arrays hold the estimate, and then the samples."""

    def __init__(self, estimation: Estimation, uncertainty: Uncertainty) -> None:
        self.estimation = estimation
        self.uncertainty = uncertainty
        self.n_states = uncertainty.model.n_states
        self.populations = np.array([model.populations for model in uncertainty.models])
        self.population_rows = uncertainty.population_rows()
        relaxations = [model.relaxation() for model in uncertainty.models]
        passages = estimation.visits.passages(uncertainty.resampling)
        self.matrices = rate_matrices(relaxations, passages, uncertainty.model.reversible or None)
        self.leads_to = np.isfinite(shortest_path(passages[0].counts > 0, unweighted=True))
        self._unseen_factors: dict[float, Array] = {}
        self._arrivals: dict[tuple[int, ...], Arrivals] = {}

    def between(self, source: Any, target: Any) -> "StateRates":
        """Return the passage from ``source`` to ``target``, each of which is a state or several."""
        source = self.uncertainty.names.numbers(source, self.n_states, "source")
        target = self.uncertainty.names.numbers(target, self.n_states, "target")
        if shared := set(source) & set(target):
            raise ValueError(f"{each_state(sorted(shared))} is in both the source and the target.")
        return StateRates(source, target, self)

    def lifetime(self, state: int) -> "StateRates":
        """Return the passage from a state to any other."""
        return self.between(state, np.delete(np.arange(self.n_states), state))

    def arrivals(self, target: list[int]) -> Arrivals:
        """Return the passages into ``target``. They are solved for once, whatever the source."""
        if tuple(target) not in self._arrivals:
            self._arrivals[tuple(target)] = Arrivals(self.matrices, target)
        return self._arrivals[tuple(target)]

    def unseen_factors(self, confidence: float) -> Array:
        """Return those of the :class:`Uncertainty`, which every pair of states asks for."""
        if confidence not in self._unseen_factors:
            self._unseen_factors[confidence] = self.uncertainty.unseen_factors(confidence)
        return self._unseen_factors[confidence]


class StateRates(Rates):
    """A passage between states. ``source`` and ``target`` list them."""

    def __init__(self, source: list[int], target: list[int], analysis: RateAnalysis) -> None:
        self.source = source
        self.target = target
        self.uncertainty = analysis.uncertainty
        self.timestep_ps = analysis.estimation.observations.data.timestep_ps
        self.counted = Counted(*analysis.estimation.visits.between(source, target))
        self._analysis = analysis

    @property
    def ends(self) -> tuple[str, str]:
        """How messages name the source and the target."""
        names = self.uncertainty.names
        return names.titles(self.source), names.titles(self.target)

    @property
    def populations(self) -> Array:
        """The populations of the source and the target, for each of ``uncertainty.population_rows()``."""
        rows = self._analysis.population_rows
        return np.column_stack([rows[:, self.source].sum(axis=1), rows[:, self.target].sum(axis=1)])

    @cached_property
    def _times(self) -> Array:
        return self._analysis.arrivals(self.target).mean_times(self._analysis.populations, self.source)

    def _median(self) -> float:
        start = np.zeros(self._analysis.n_states)
        start[self.source] = np.maximum(self._analysis.populations[0, self.source], TINY)
        return self._analysis.arrivals(self.target).median(start)

    def _connections(self) -> tuple[bool, bool]:
        leads_to = self._analysis.leads_to
        there = leads_to[np.ix_(self.source, self.target)].any()
        back = leads_to[np.ix_(self.target, self.source)].any()
        return bool(there), bool(back)

    @cached_property
    def _main_process(self) -> int:
        """The process with the largest term ``t_k psi_k(target) (psi_k(target) - psi_k(source))`` in the time."""
        model = self.uncertainty.model
        sizes = np.maximum(model.overlap.sum(axis=1), TINY)
        sums = model.overlap @ model.eigenvectors[:, 1:].real
        start = sums[self.source].sum(axis=0) / sizes[self.source].sum()
        end = sums[self.target].sum(axis=0) / sizes[self.target].sum()
        return int(np.argmax(np.abs(end * (end - start)) * np.minimum(model.timescales(), 1e15)))

    @property
    def _shortfall(self) -> str | None:
        # The way that the data does take is known even where the way back is not.
        if self.uncertainty.model.bounds[self._main_process] in (Bound.NONE, Bound.ONE_WAY):
            return None
        return f"Timescale {self._main_process + 1} is only a lower bound, and this passage rests on it."

    def _unseen_factor(self, confidence: float) -> float:
        return float(self._analysis.unseen_factors(confidence)[self._main_process])

    @cached_property
    def network(self) -> PassageNetwork:
        """All states, with the model's rate matrix."""
        analysis = self._analysis
        return PassageNetwork(
            nodes=list(range(analysis.n_states)),
            source=self.source,
            target=self.target,
            matrices=analysis.matrices,
            populations=analysis.populations,
            visits=analysis.estimation.visits,
            cores=analysis.estimation.steady_cores,
        )

"""A classical Markov state model with its validation and its samples, all estimated by deeptime."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from deeptime.markov import BayesianMSMPosterior, TransitionCountEstimator
from deeptime.markov.msm import MarkovStateModel, MaximumLikelihoodMSM
from deeptime.markov.tools.analysis import mfpt
from deeptime.markov.tools.estimation.dense.tmat_sampling.tmatrix_sampler import TransitionMatrixSampler

from vampnet_plugin.arrays import Array

LEVELLED = 1.1  # the most that the slowest timescale may rise when the lag doubles


class Discretisation:
    """Discrete trajectories, from which MSMs are estimated at any lag on the largest connected set."""

    def __init__(self, dtrajs: Sequence[Array], n_samples: int, seed: int) -> None:
        self.dtrajs, self._n_samples, self._seed = list(dtrajs), n_samples, seed

    def counts(self, lagtime: int) -> Any:
        """Return the counts of a sliding window over the lag, which keeps one passage from counting many times."""
        usable = [each for each in self.dtrajs if len(each) > lagtime]
        n_states = 1 + max(int(each.max()) for each in self.dtrajs)
        return TransitionCountEstimator(lagtime, "sliding-effective", n_states=n_states).fit_fetch(usable)

    def msm(self, lagtime: int) -> MarkovStateModel:
        """Return the reversible maximum-likelihood MSM."""
        connected = self.counts(lagtime).submodel_largest()
        if connected.n_states < 2:
            raise ValueError(f"No two clusters exchange in both directions at a lag of {lagtime}, so there is no MSM.")
        return MaximumLikelihoodMSM(reversible=True).fit_fetch(connected)

    def posterior(self, msm: MarkovStateModel) -> BayesianMSMPosterior:
        """Sample MSMs around ``msm``, as deeptime's ``BayesianMSM`` does, but with a seed."""
        counts = self.counts(msm.lagtime).submodel(msm.count_model.state_symbols)
        start = np.array(msm.transition_matrix) if msm.reversible else None
        steps = int(np.sqrt(msm.n_states))
        sampler = TransitionMatrixSampler(counts.count_matrix, True, None, start, steps, seed=self._seed)
        drawn = zip(*sampler.sample(nsamples=self._n_samples, return_statdist=True), strict=True)
        samples = [
            MarkovStateModel(p, pi, True, count_model=counts, transition_matrix_tolerance=1e-6) for p, pi in drawn
        ]
        return BayesianMSMPosterior(msm, samples)

    def levelled_lag(self, first: int, longest: int) -> int:
        """Double the lag from ``first`` until the slowest timescale levels off, or ``longest`` would be passed."""
        lag, timescale = first, self.msm(first).timescales(1)[0]
        while 2 * lag <= longest and (later := self.msm(2 * lag).timescales(1)[0]) > LEVELLED * timescale:
            lag, timescale = 2 * lag, later
        return lag

    def adopted(self, given: Any) -> MarkovStateModel:
        """Return the user's deeptime or PyEMMA MSM of these trajectories as deeptime's, with its own matrix."""
        given = getattr(given, "prior", given) if isinstance(given, BayesianMSMPosterior) else given
        if not hasattr(given, "transition_matrix"):
            raise TypeError(f"msm must be a fitted MSM of deeptime or PyEMMA, not a {type(given).__name__}.")
        own = given.count_model if isinstance(given, MarkovStateModel) else None
        symbols = (
            getattr(given, "active_set", np.arange(len(given.transition_matrix))) if own is None else own.state_symbols
        )
        counts = self.counts(int(given.lagtime))
        if np.max(symbols) >= counts.n_states or len(counts.submodel(symbols).connected_sets()) > 1:
            raise ValueError(
                "The MSM was not estimated from these discrete trajectories: they do not connect its states."
            )
        if own is not None:
            return given
        matrix = given.transition_matrix
        return MarkovStateModel(
            matrix.toarray() if hasattr(matrix, "toarray") else matrix, count_model=counts.submodel(symbols)
        )


class MetastableSets:
    """Populations and passage times of sets of an MSM's states. Arrays hold the estimate, and then the samples."""

    def __init__(self, posterior: BayesianMSMPosterior, assignments: Array, n_sets: int) -> None:
        self._models, self.members = [posterior.prior, *posterior.samples], np.eye(n_sets)[assignments]
        self.populations = np.array([model.stationary_distribution @ self.members for model in self._models])
        self.timescales = np.array([model.timescales(n_sets - 1) for model in self._models])

    @cached_property
    def passage_times(self) -> Array:
        """In frames, from the set of each row to that of each column; NaN for an empty set."""
        times = np.full((*self.populations.shape, self.populations.shape[1]), np.nan)
        for own, model, shares in zip(times, self._models, self.populations, strict=True):
            for target in np.flatnonzero(shares):
                steps = mfpt(model.transition_matrix, np.flatnonzero(self.members[:, target]))
                weighted = (model.stationary_distribution * steps) @ self.members
                own[:, target] = model.lagtime * weighted / np.where(shares > 0, shares, np.nan)
        return times

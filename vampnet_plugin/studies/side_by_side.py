"""A VAMPnet beside a classical Markov state model of the same data."""

from collections.abc import Iterator
from functools import cached_property
from itertools import permutations
from typing import Any

import numpy as np
from deeptime.markov import BayesianMSMPosterior
from deeptime.markov._base import MembershipsObservable  # its public ck_test cannot be given crisp sets
from deeptime.markov.msm import MarkovStateModel
from deeptime.util.validation import ChapmanKolmogorovTest, ImpliedTimescales, ck_test, implied_timescales
from scipy.optimize import linear_sum_assignment

from vampnet_plugin.data.checks import survey
from vampnet_plugin.data.frames import Frames
from vampnet_plugin.fitting.problem import Problem
from vampnet_plugin.kinetics.analysis import Kinetics
from vampnet_plugin.kinetics.analysis.passage_times import counted_cell, disagreement_notes
from vampnet_plugin.kinetics.observations import longest_lag
from vampnet_plugin.kinetics.uncertainty import FEWEST_EVENTS, interval
from vampnet_plugin.kinetics.validation.bootstrap import Bootstrap
from vampnet_plugin.kinetics.validation.chapman_kolmogorov import CKTest
from vampnet_plugin.kinetics.validation.predictions import few_multiples
from vampnet_plugin.model import VAMPNetModel
from vampnet_plugin.studies import baselines
from vampnet_plugin.studies.msm_pipeline import Discretisation, MetastableSets
from vampnet_plugin.support.arrays import Array
from vampnet_plugin.support.display import Record, ShownAsTable, TextTable, joined_cell, record, time_cell, time_record
from vampnet_plugin.support.exceptions import whole_number
from vampnet_plugin.support.units import Lag, format_time

MOST_CLUSTERS, FRAMES_PER_CLUSTER = 100, 100
BAND_SAMPLES = 25  # at each lag of the implied timescales
SAME_STATE = 0.5  # the Jaccard overlap from which a PCCA+ set counts as the same state
Estimate = tuple[float, float, float]  # with its 95 % interval
UNKNOWN = (np.nan, np.nan, np.nan)
PASSAGE = "passage time"
HEADER = ("", "VAMPnet (95 % interval)", "MSM (95 % interval)", "VAMPnet's median", "counted between its states")
Both = tuple[Record, Record]  # one quantity, by the VAMPnet and by the MSM


def _estimate(values: Array) -> Estimate:
    low, high = interval(values[1:])
    return values[0], float(min(low, values[0])), float(max(high, values[0]))


def _joint_counts(states: Array, sets: Array, n_states: int) -> Array:
    """Count the frames by state, in rows, and by set. The last column is for those in no set."""
    pairs = states * (n_states + 1) + sets
    return np.bincount(pairs, minlength=n_states * (n_states + 1)).reshape(n_states, -1)


class SideBySide(ShownAsTable):
    """The result of :func:`side_by_side`. The MSM's PCCA+ sets are numbered like the states that they match best.

    Attributes
    ----------
    model : VAMPNetModel
    kinetics : Kinetics
        The VAMPnet's analyses of the data.
    msm : deeptime.markov.msm.MarkovStateModel
    posterior : deeptime.markov.BayesianMSMPosterior
        The MSM's bootstrap samples, from which its intervals come.
    dtrajs : list of arrays
        The MSM's discrete trajectories.
    sets : list of arrays
        For each PCCA+ set, its states in the numbering of ``msm``.
    overlap : array of shape (n_states, n_states)
        The share of the frames of each VAMPnet state, by row, that lies in each set. A row sums to less than one if
        some of its frames are outside the MSM's connected set.
    jaccard : array of shape (n_states,)
        The frames in both a state and its set, over those in either.
    """

    def __init__(
        self, model: VAMPNetModel, kinetics: Kinetics, discretisation: Discretisation, msm: MarkovStateModel, seed: int
    ) -> None:
        n_states = model.n_states
        if msm.n_states < n_states or not msm.reversible:
            raise ValueError(
                f"PCCA+ needs a reversible MSM with at least {n_states} states, as many as the VAMPnet has."
            )
        self.model = model
        self.kinetics = kinetics
        self.msm = msm
        self.dtrajs = discretisation.dtrajs
        self.posterior = discretisation.posterior(msm)
        self._discretisation = discretisation
        self._seed = seed

        assignments = msm.pcca(n_states).assignments
        clusters = np.concatenate(self.dtrajs)
        set_of_cluster = np.full(clusters.max() + 1, n_states)
        set_of_cluster[msm.count_model.state_symbols] = assignments
        counts = _joint_counts(kinetics.observations.likeliest_states(), set_of_cluster[clusters], n_states)
        state_sizes = counts.sum(axis=1, keepdims=True)
        in_both = counts[:, :n_states]
        in_either = state_sizes + in_both.sum(axis=0) - in_both
        jaccard = in_both / np.maximum(in_either, 1)

        _, order = linear_sum_assignment(jaccard, maximize=True)
        self.overlap = in_both[:, order] / np.maximum(state_sizes, 1)
        self.jaccard = jaccard[:, order].diagonal()
        self.sets = [np.flatnonzero(assignments == index) for index in order]
        self._metastable = MetastableSets(self.posterior, np.argsort(order)[assignments], n_states)

    @cached_property
    def implied_timescales(self) -> dict[str, ImpliedTimescales]:
        """Those of the "VAMPnet" and of the "MSM", at the same lags."""
        default = self.kinetics.implied_timescales(n_samples=0).lagtimes
        ours = self.kinetics.implied_timescales([*map(int, default), self.msm.lagtime], seed=self._seed)
        posteriors = [BayesianMSMPosterior(self.msm, self.posterior.samples[:BAND_SAMPLES])]
        for lag in ours.lagtimes:
            if lag != self.msm.lagtime:
                msm = self._discretisation.msm(int(lag))
                posteriors.append(self._discretisation.posterior(msm, BAND_SAMPLES))
        theirs = implied_timescales(posteriors)
        theirs.timestep_ps = ours.timestep_ps
        theirs.model_lagtime = self.msm.lagtime
        return {"VAMPnet": ours, "MSM": theirs}

    @cached_property
    def ck_tests(self) -> dict[str, CKTest | ChapmanKolmogorovTest]:
        """The Chapman-Kolmogorov tests of the "VAMPnet", and of the "MSM" on its sets."""
        lags = [self.msm.lagtime * multiple for multiple in few_multiples(self.kinetics.data, self.msm.lagtime)[1:]]
        later = [BayesianMSMPosterior(self._discretisation.msm(lag), []) for lag in lags]
        observable = MembershipsObservable(self.posterior, self._metastable.members, self.msm.stationary_distribution)
        with np.errstate(invalid="ignore"):  # PCCA+ can leave a set empty
            theirs = ck_test([self.posterior, *later], observable)
        theirs.timestep_ps = self.kinetics.data.timestep_ps
        return {"VAMPnet": self.kinetics.ck_test(seed=self._seed), "MSM": theirs}

    def _timescales(self, bootstrap: Bootstrap) -> Iterator[Both]:
        step = self.kinetics.data.timestep_ps
        times = np.column_stack([bootstrap.prior.timescales(), *bootstrap.interval()])
        times[self.kinetics.model.lower_bounds, 0] = np.nan
        for process, (time, low, high) in enumerate(times):
            theirs = _estimate(self._metastable.timescales[:, process])
            yield (
                time_record("timescale", time, low, high, step, method="VAMPnet", index=process + 1),
                time_record("timescale", *theirs, step, method="MSM", index=process + 1),
            )

    def _populations(self, bootstrap: Bootstrap) -> Iterator[Both]:
        shares = zip(
            bootstrap.prior.stationary_distribution, *bootstrap.interval("stationary_distribution"), strict=True
        )
        for state, ours in enumerate(shares):
            theirs = UNKNOWN
            if self.jaccard[state] >= SAME_STATE:
                theirs = _estimate(self._metastable.populations[:, state])
            yield (
                record("population", *ours, method="VAMPnet", index=state),
                record("population", *theirs, method="MSM", index=state),
            )

    def _passages(self) -> Iterator[Both]:
        passages = self.kinetics.passage_times(seed=self._seed)
        for source, target in permutations(range(self.model.n_states), 2):
            rates = passages[source, target]
            theirs = UNKNOWN
            # The MSM's time is no better known than ours if the runs hardly show the passage.
            if self.jaccard[[source, target]].min() >= SAME_STATE and rates.n_events >= FEWEST_EVENTS:
                theirs = _estimate(self._metastable.passage_times[:, source, target])
            yield (
                rates.passage_record(PASSAGE, method="VAMPnet", source=source, target=target),
                time_record(PASSAGE, *theirs, rates.timestep_ps, method="MSM", source=source, target=target),
            )

    @cached_property
    def _compared(self) -> list[Both]:
        uncertainty = self.kinetics.rate_analysis(seed=self._seed).uncertainty
        bootstrap = self.kinetics.as_bootstrap(uncertainty)
        return [*self._timescales(bootstrap), *self._populations(bootstrap), *self._passages()]

    def records(self) -> list[Record]:
        """Return the timescales, populations and passage times of both methods."""
        return [dict(row) for both in self._compared for row in both]

    def _cells(self, ours: Record, theirs: Record) -> list[str]:
        names = self.model.state_names
        estimates = [joined_cell(ours), joined_cell(theirs)]
        if ours["quantity"] == PASSAGE:
            route = names.route([ours["source"], ours["target"]])
            return [f"{PASSAGE} {route}", *estimates, time_cell(ours, "median"), counted_cell(ours)]
        which = names.label(ours["index"]) if ours["quantity"] == "population" else ours["index"]
        return [f"{ours['quantity']} {which}", *estimates, "", ""]

    def _notes(self) -> list[str]:
        notes = [
            "The intervals come from a block bootstrap. The VAMPnet's also allow for few events and for unseen runs."
        ]
        for state, share in enumerate(self.jaccard):
            if share < SAME_STATE:
                notes.append(
                    f"State {state} overlaps with its set by only {share:.0%}, so the MSM has no numbers for it."
                )
        passages = [ours for ours, _ in self._compared if ours["quantity"] == PASSAGE]
        if any(row["events"] < FEWEST_EVENTS for row in passages):
            notes.append("A passage that the runs show fewer than three times has only a bound, by either method.")
        notes += disagreement_notes(passages)
        is_outside = ~np.isin(np.concatenate(self.dtrajs), self.msm.count_model.state_symbols)
        if is_outside.any():
            notes.append(
                f"The MSM leaves out {is_outside.mean():.1%} of the frames, which it does not connect both ways."
            )
        return notes

    def table(self) -> TextTable:
        """Return both methods' estimates with their 95 % intervals."""
        our_lag = format_time(self.model.lagtime, self.kinetics.data.timestep_ps)
        their_lag = format_time(self.msm.lagtime, self.kinetics.data.timestep_ps)
        title = f"A VAMPnet at a lag of {our_lag}, beside an MSM of {self.msm.n_states} states at {their_lag}"
        rows = [self._cells(ours, theirs) for ours, theirs in self._compared]
        return TextTable(title, HEADER, rows, self._notes())


def _clustered(kinetics: Kinetics, n_clusters: int | None, seed: int) -> list[Array]:
    data = kinetics.data
    default = int(np.clip(sum(data.lengths) // FRAMES_PER_CLUSTER, 2 * kinetics.n_states, MOST_CLUSTERS))
    size = default if n_clusters is None else whole_number("n_clusters", n_clusters, kinetics.n_states)
    tica = baselines.kinetic_map(Problem(data, kinetics.lagtime, survey(data, True), None))
    projected = baselines.in_chunks(tica, data)
    clustering = baselines.fit_clustering(baselines.k_means(size, seed), projected)
    return baselines.in_chunks(clustering, projected)


def side_by_side(
    model: VAMPNetModel,
    data: Any,
    msm: Any = None,
    dtrajs: Any = None,
    *,
    n_clusters: int | None = None,
    lagtime: Lag | None = None,
    n_samples: int = 100,
    seed: int = 0,
) -> SideBySide:
    """Set a VAMPnet beside a Markov state model of the same data.

    Without ``msm`` and ``dtrajs``, deeptime builds the MSM: kinetic-map TICA at the VAMPnet's lag, k-means, and a
    reversible maximum-likelihood estimate.

    Parameters
    ----------
    model : VAMPNetModel
    data
        Anything that ``model.kinetics`` takes.
    msm : optional
        Your own MSM from deeptime or PyEMMA. deeptime's needs ``dtrajs`` as well, since it does not keep them.
    dtrajs : optional
        Your discrete trajectories, or a fitted clustering that gives them.
    n_clusters : int, optional
        For k-means. The default is one for every 100 frames, and at most 100.
    lagtime : int or str, optional
        The lag of the MSM that is built. By default the VAMPnet's is doubled while that raises the slowest timescale
        by over 10 % and loses no cluster, up to the VAMPnet's shortest timescale.
    n_samples : int
        The number of bootstrap samples of the MSM.
    seed : int

    Returns
    -------
    SideBySide
    """
    kinetics = model.kinetics(data)
    kinetics.model.require_dynamics()
    if kinetics.data.paired or kinetics.observations.weights is not None:
        raise ValueError("An MSM needs whole trajectories, and can use neither loose pairs nor weights.")
    dtrajs = getattr(msm, "dtrajs_full", None) if dtrajs is None else dtrajs
    if msm is not None and (dtrajs is None or lagtime is not None):
        raise ValueError(
            "With msm=, pass the discrete trajectories that it was estimated from as dtrajs=, and no lagtime."
        )
    if dtrajs is None:
        states = _clustered(kinetics, n_clusters, seed)
    elif n_clusters is not None or (given := baselines.given_states(dtrajs, kinetics.data, "dtrajs")) is None:
        raise ValueError(
            "dtrajs must be discrete trajectories or a fitted clustering, and leaves no use for n_clusters."
        )
    else:
        states = Frames(kinetics.data).split(given)
    blocks = kinetics.observations.resampling(model.lagtime, kinetics.model.timescales()[0], n_samples, seed)
    discretisation = Discretisation(states, blocks)
    if msm is not None:
        return SideBySide(model, kinetics, discretisation, discretisation.adopted(msm), seed)
    if lagtime is None:
        longest = int(min(longest_lag(kinetics.data) / 2, kinetics.model.timescales()[-1]))
        lag = discretisation.levelled_lag(model.lagtime, longest)
    else:
        lag = kinetics.observations.frames(lagtime)
        kinetics.observations.pairs(lag)  # which refuses a lag that the runs are too short for
    return SideBySide(model, kinetics, discretisation, discretisation.msm(lag), seed)

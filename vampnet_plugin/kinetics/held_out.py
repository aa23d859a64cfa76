"""Whether each process of a model holds on trajectories that the network never saw."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.units import format_time
from vampnet_plugin.kinetics.events import Events
from vampnet_plugin.kinetics.koopman import EPSILON, RESOLVED, KoopmanModel, implied_timescales
from vampnet_plugin.kinetics.moments import Moments

MAX_SHRINKAGE = 2.0  # a confirmed timescale is at most this many times its held-out one
HARMLESS_SHRINKAGE = 0.25
MIN_COVERAGE = 0.15  # with less of its variance left, a process is all but absent from the unseen data
PRIOR_EVENTS = 3
WELL_SAMPLED = 40  # timescales that the data must span for a tenth of it to say anything


class HeldOut(NamedTuple):
    """The verdict of unseen data, with one entry per process.

    Attributes
    ----------
    timescales : in frames; NaN where nothing was held out
    confirmed : whether the process outlasts the lag, shows in the unseen data, and is about as slow there
    samples : bootstrap samples of ``timescales``, one per row, if all the data was held out in turn
    n_networks : how many networks were judged: none, the model's own, or one per fold
    """

    timescales: Array
    confirmed: Array
    samples: Array
    n_networks: int

    @classmethod
    def unknown(cls, n_processes: int) -> "HeldOut":
        """For a model that no unseen data has judged."""
        return cls(np.full(n_processes, np.nan), np.zeros(n_processes, dtype=bool), np.zeros((0, n_processes)), 0)

    @property
    def is_refuted(self) -> Array:
        """For each process, whether it was judged and not confirmed."""
        return np.asarray(~self.confirmed & (self.n_networks > 0))

    def contradictions(self, model: KoopmanModel) -> list[list[float]]:
        """The trained and the held-out correlation of each refuted process that outlasts the lag."""
        trained = np.abs(model.eigenvalues[1:])
        with np.errstate(divide="ignore"):
            both = np.column_stack([trained, np.exp(-model.lagtime / self.timescales)])
        return both[self.is_refuted & (trained > RESOLVED)].tolist()  # type: ignore[no-any-return]

    def describe(self, timestep_ps: float | None) -> list[str]:
        """Each process's timescale and verdict in a few words."""
        return [
            f"{format_time(time, timestep_ps)}, {'confirmed' if holds else 'not confirmed'}"
            if self.n_networks
            else "not judged"
            for time, holds in zip(self.timescales, self.confirmed, strict=True)
        ]


def _covariances(model: KoopmanModel, moments: Moments) -> Array:
    """Of the model's eigenfunctions: the mean of ``C00`` and ``Ctt``, and ``C0t``, both mean-free."""
    n, vectors = model.n_states, model.eigenvectors[:, 1:]
    covariance = moments.mean_and_covariance()[1]
    parts = np.array([(covariance[:n, :n] + covariance[n:, n:]) / 2, covariance[:n, n:]])
    return np.asarray(vectors.conj().T @ parts @ vectors)


def _whitened(instant: Array, lagged: Array) -> tuple[Array, Array]:
    """``L^-1 C0t L^-H`` and the squared diagonal of ``L``, where ``L L^H`` is ``instant``."""
    factor = np.linalg.cholesky(instant + EPSILON * (1 + np.abs(instant).max()) * np.eye(len(instant)))
    inverse = np.linalg.inv(factor)
    return inverse @ lagged @ inverse.conj().T, np.abs(factor.diagonal()) ** 2


def _by_name(model: KoopmanModel, covariances: Array) -> tuple[Array, Array]:
    """The correlation over one lag of each eigenfunction, and the share of its variance that is left.

    Whitening by a triangular factor frees each function of the slower ones, whose memory it would otherwise borrow.
    On the model's own covariances that gives a Schur form, with the eigenvalues on its diagonal.
    """
    matrix, variances = _whitened(*covariances)
    values = model.eigenvalues[1:]
    correlations = np.where(values.imag == 0, matrix.diagonal().real * np.sign(values.real), np.abs(matrix.diagonal()))
    return np.maximum(correlations, 0), variances / _whitened(*_covariances(model, model.moments))[1]


def _by_rank(covariances: Array) -> Array:
    """The largest correlations of any combinations of the eigenfunctions, in falling order."""
    matrix = _whitened(*covariances)[0]
    return np.maximum(np.linalg.eigvalsh(matrix + matrix.conj().T)[::-1] / 2, 0)


def _verdict(model: KoopmanModel, correlations: Array, coverage: Array, n_networks: int) -> HeldOut:
    timescales = implied_timescales(correlations, model.lagtime)
    # Beyond the length of the data, all timescales say the same.
    holds = MAX_SHRINKAGE * timescales >= np.minimum(model.timescales(), model.moments.n_pairs)
    confirmed = holds & model.is_resolved & (coverage > MIN_COVERAGE)
    return HeldOut(timescales, confirmed, np.zeros((0, len(timescales))), n_networks)


def judge_by_folds(model: KoopmanModel, folds: Sequence[Moments], block_weights: Array) -> HeldOut:
    """Each of ``folds`` holds blocks of the data, as seen by a network that was trained without them.

    Each fold loses its own mean: networks differ in where they put unfamiliar frames, which would look like a process
    that never ends. ``block_weights`` has a row per bootstrap sample, and a column for each block of each fold.
    """
    starts = np.cumsum([len(fold.second) for fold in folds])[:-1]

    def resampled(weights: Array) -> tuple[Array, Array]:
        parts = [fold.combine(own) for fold, own in zip(folds, np.split(weights, starts), strict=True)]
        shares = np.array([part.second.sum() for part in parts])
        return np.array([_covariances(model, part) for part in parts]), shares / shares.sum()

    covariances, shares = resampled(np.ones(block_weights.shape[1]))
    verdict = _verdict(model, *_by_name(model, np.tensordot(shares, covariances, 1)), len(folds))
    samples = []
    for covariances, shares in map(resampled, block_weights):
        named = _by_name(model, np.tensordot(shares, covariances, 1))[0]
        # Where networks disagree on which process is which, a real one would lend its memory to several names.
        ranked = np.median([_by_rank(fold) for fold in covariances], axis=0)
        samples.append(np.where(verdict.confirmed, named, np.minimum(named, ranked)))
    return verdict._replace(samples=implied_timescales(np.array(samples), model.lagtime))


def judge_by_part(model: KoopmanModel, unseen: Moments, events: Events) -> tuple[HeldOut, bool]:
    """The verdict of a part of the data that the model's own network never saw, and whether it leaves doubt.

    A tenth of the data may hold no passage of a rare process, which would make its timescale infinite. So for a well
    sampled process the model's eigenvalue joins in, with the weight of :data:`PRIOR_EVENTS` passages. Doubt remains
    if a process is not well sampled, is not confirmed, or is faster in the part than chance explains.
    """
    correlations, coverage = _by_name(model, _covariances(model, unseen))
    moduli, is_well_sampled = np.abs(model.eigenvalues[1:]), WELL_SAMPLED * model.timescales() < model.moments.n_pairs
    passages = coverage * unseen.n_pairs / model.moments.n_pairs * (1 + np.add(events.entries, events.exits))
    prior_share = PRIOR_EVENTS / (PRIOR_EVENTS + passages) * (is_well_sampled & (coverage > MIN_COVERAGE))
    verdict = _verdict(model, correlations + prior_share * (moduli - correlations), coverage, 1)
    agrees = (1 + HARMLESS_SHRINKAGE + 3 / np.sqrt(passages)) * verdict.timescales >= model.timescales()
    return verdict, not (verdict.confirmed & agrees & is_well_sampled)[moduli > RESOLVED].all()

"""Coarser states as unions of finer ones, and their kinetics."""

import numpy as np

from vampnet_plugin.arrays import Array, Indices, Rows
from vampnet_plugin.kinetics.estimation.corrected import CorrectedModel, Correction, stationary_moments
from vampnet_plugin.kinetics.estimation.koopman import KoopmanModel
from vampnet_plugin.kinetics.estimation.moments import Moments


def _state_means(model: KoopmanModel) -> tuple[Array, Array]:
    """Return the sampled populations, and each eigenfunction's mean in each state, scaled to unit variance."""
    overlap = model.overlap
    populations, vectors = np.maximum(overlap.sum(axis=1), 1e-300), model.eigenvectors[:, 1:]
    means = overlap @ (vectors - populations @ vectors) / populations[:, None]
    return populations, means / np.sqrt(np.maximum(populations @ np.abs(means) ** 2, 1e-300))


def lump_states(model: KoopmanModel, n_states: int) -> Indices:
    """Group the states of ``model`` into ``n_states`` unions, which are nested for different ``n_states``.

    Each step joins the two sets whose union loses the least of the eigenfunctions' variance, with each eigenfunction
    weighted by its timescale. This is Ward's clustering in the commute map (Noé, Banisch and Clementi, J. Chem. Theory
    Comput. 12, 5620, 2016). Unlike PCCA+, it gives a hierarchy, and does not begin by splitting off a tiny state.

    Returns
    -------
    array of shape (model.n_states,)
        The union that each state belongs to. Unions are numbered by falling population.
    """
    sizes, means = _state_means(model)
    decays = np.maximum(
        -np.log(np.maximum(np.abs(model.eigenvalues[1:]), 1e-300)), model.lagtime / model.moments.n_pairs
    )
    places, groups = means / np.sqrt(decays), np.arange(model.n_states)
    while len(left := np.unique(groups)) > n_states:
        distances = (np.abs(places[left, None] - places[left]) ** 2).sum(axis=2)
        losses = distances / np.add.outer(1 / sizes[left], 1 / sizes[left]) + np.diag(np.full(len(left), np.inf))
        pair = left[list(np.unravel_index(losses.argmin(), losses.shape))]
        places[pair[0]], sizes[pair[0]] = np.average(places[pair], axis=0, weights=sizes[pair]), sizes[pair].sum()
        groups[groups == pair[1]] = pair[0]
    groups = np.searchsorted(left, groups)
    return np.argsort(np.argsort(-np.bincount(groups, model.stationary_distribution), kind="stable"))[groups]


def unions_of(groups: Indices) -> Array:
    """Return the matrix by which memberships are multiplied to give those of their ``groups``."""
    return np.eye(groups.max() + 1)[groups]


class Lumped:
    """The memberships of unions of states, computed for the slice that is asked for."""

    def __init__(self, memberships: Rows, groups: Indices) -> None:
        self._memberships, self._unions = memberships, unions_of(groups).astype(np.float32)

    def __len__(self) -> int:
        return len(self._memberships)

    def __getitem__(self, rows: slice) -> Array:
        return np.asarray(self._memberships[rows] @ self._unions)


def kept_processes(model: KoopmanModel, groups: Indices) -> Indices:
    """Return the numbers of the processes that the unions tell apart best, one fewer than there are unions.

    Process ``k`` is rated by ``sum_A pi_A mean_A(psi_k)^2``, the variance of its eigenfunction that lies between the
    unions ``A``. The rule is ours.
    """
    (populations, means), unions = _state_means(model), unions_of(groups)
    shares = (np.abs((unions.T * populations) @ means) ** 2 / (populations @ unions)[:, None]).sum(axis=0)
    return np.sort(np.argsort(-shares.round(9), kind="stable")[: groups.max()])


def lumped_model(
    model: KoopmanModel, groups: Indices, processes: Indices, plain: KoopmanModel, sampled: Moments
) -> CorrectedModel:
    """Return the kinetics of unions of states, with the summed populations and these ``processes`` of ``model``.

    A union hides the passages within it, and so has memory even if its parts have none. Its own ``plain`` estimate
    would be too fast. So the finer model's left eigenvectors are summed over each union, and keep their eigenvalues.
    """
    unions, rows = unions_of(groups), np.append(0, processes + 1)
    left = np.linalg.pinv(model.eigenvectors)[rows] @ unions
    matrix = (np.linalg.pinv(left) * model.eigenvalues[rows] @ left).real
    moments = stationary_moments(matrix, model.stationary_distribution @ unions, sampled, plain.reversible)
    return CorrectedModel(
        Correction(moments, model.delays[processes], model.is_still_rising[processes], model.is_adjusted),
        plain,
        sampled,
    )

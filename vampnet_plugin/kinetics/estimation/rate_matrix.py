"""The valid rate matrix behind lifetimes, passage times, pathways and the MSM.

Where states overlap, the Koopman matrix has negative entries. Clipping them can shorten the slowest timescale tenfold,
and the nearest valid matrix sends a rare passage along edges that the data never took. Passages between cores have the
right edges, but their number depends on where the cores begin. So the rate matrix takes its edges from the passages,
and its populations and timescales from the Koopman model.
"""

from collections.abc import Sequence

import numpy as np
from deeptime.markov.tools.estimation import connected_sets, transition_matrix
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtrc, xlogy

from vampnet_plugin.arrays import Array
from vampnet_plugin.kinetics.estimation.koopman import KoopmanModel
from vampnet_plugin.kinetics.estimation.visits import Passages

MIN_POPULATION = 1e-12
MAX_STEPS, TOLERANCE = 100, 1e-3
CIRCULATION_CHANCE = 1e-3


def circulates(counts: Array) -> bool:
    """Test whether passages run round a cycle more often one way than the other, by a likelihood-ratio test."""
    for states in (each for each in connected_sets(counts) if len(each) > 2):
        part = counts[np.ix_(states, states)]
        n_cycles = np.count_nonzero(part + part.T) // 2 - len(states) + 1
        balanced = transition_matrix(part, reversible=True, maxerr=1e-6, maxiter=10_000, warn_not_converged=False)
        gain = (xlogy(part, part / part.sum(axis=1, keepdims=True)) - xlogy(part, balanced)).sum()
        if n_cycles and chdtrc(n_cycles, 2 * gain) < CIRCULATION_CHANCE:
            return True
    return False


def rate_matrix(model: KoopmanModel, passages: Passages, reversible: bool | None = None) -> Array:
    """Estimate the rate matrix of one Koopman model, as :func:`rate_matrices` does for several."""
    return np.asarray(rate_matrices([model], Passages(passages.counts[None], passages.frames[None]), reversible)[0])


def rate_matrices(models: Sequence[KoopmanModel], passages: Passages, reversible: bool | None = None) -> Array:
    """Estimate one rate matrix for each Koopman model and its passages.

    Parameters
    ----------
    models : sequence of KoopmanModel
        The estimate, and then any bootstrap samples.
    passages : Passages
        With one entry along the first axis for each model.
    reversible : bool, optional
        Whether the rates obey detailed balance. By default they do unless the passages circulate and the models allow
        that. Without detailed balance, they are the counted rates, scaled to give the slowest timescale.

    Returns
    -------
    array of shape (n_models, n_states, n_states)
        Rates per frame. Adding the identity gives a transition matrix. A state without visits has no rates.
    """
    visited = np.flatnonzero(passages.frames[0] + passages.counts[0].sum(axis=0) > 0)
    counts, frames = passages.counts[:, visited][:, :, visited], np.maximum(passages.frames[:, visited], 1e-300)
    n_sets = connected_components(counts[0] > 0, directed=False)[0]
    matrices = np.zeros(passages.counts.shape)
    if n_sets >= len(visited):
        return matrices
    # The slowest processes of the models are those between sets that no passage connects.
    processes, lagtime = slice(n_sets - 1, len(visited) - 1), models[0].lagtime
    moduli = np.abs([model.eigenvalues[1:][processes] for model in models])
    decays = np.maximum(1 - moduli ** (1 / lagtime), 0.1 / models[0].moments.n_pairs)
    if (models[0].reversible or not circulates(counts[0])) if reversible is None else reversible:
        populations = np.array([model.stationary_distribution[visited] for model in models]).clip(MIN_POPULATION)
        rates = _balanced_rates(counts, frames, populations, decays, models[0].is_resolved[processes])
    else:
        rates = _driven_rates(counts / frames[:, :, None], decays[:, 0], n_sets)
    matrices[:, visited[:, None], visited] = _with_diagonal(rates)
    return matrices


def _with_diagonal(rates: Array) -> Array:
    return np.asarray(rates - rates.sum(axis=2, keepdims=True) * np.eye(rates.shape[1]))


def _within_one_frame(rates: Array) -> Array:
    """Slow the edges of any state that would be left more than once per frame, both ways alike."""
    exits = np.maximum(rates.sum(axis=2), 1)
    return np.asarray(rates / np.maximum(exits[:, :, None], exits[:, None, :]))


def _balanced_rates(counts: Array, frames: Array, populations: Array, decays: Array, is_resolved: Array) -> Array:
    """Return the most likely rates with these populations, with each edge then rescaled to give the ``decays``.

    A process decays at the rate ``sum(flux_ij (psi_i - psi_j)^2) / 2``, so each edge carries a known share of it. Each
    step scales an edge by the mean error of the processes that it carries. All edges across a barrier move alike.
    """
    exposure, roots = frames / populations, np.sqrt(populations)
    flux = (counts + counts.swapaxes(1, 2)) / (exposure[:, :, None] + exposure[:, None, :])
    for step in range(MAX_STEPS + 1):
        found, axes = np.linalg.eigh(-_with_diagonal(flux) / (roots[:, :, None] * roots[:, None, :]))
        found, modes = found[:, -decays.shape[1] :].clip(1e-300), axes[:, :, -decays.shape[1] :] / roots[:, :, None]
        errors = np.log(decays / found) * is_resolved
        if step == MAX_STEPS or np.abs(errors).max() < TOLERANCE:
            break
        shares = (modes[:, :, None] - modes[:, None, :]) ** 2 / found[:, None, None]
        flux *= np.exp((shares * errors[:, None, None].clip(-1, 1)).sum(axis=3) / shares.sum(axis=3).clip(1e-300))
    # The edges may not allow all timescales at once. The slowest is then the one that holds.
    return _within_one_frame(flux / populations[:, :, None] * np.exp(errors[:, :1, None]))


def _driven_rates(rates: Array, decays: Array, n_sets: int) -> Array:
    """Scale all ``rates`` alike, so that the slowest process has these ``decays`` per frame."""
    for _ in range(MAX_STEPS // 10):
        rates = _within_one_frame(rates)
        moduli = np.sort(np.abs(1 + np.linalg.eigvals(_with_diagonal(rates))), axis=1)[:, -1 - n_sets]
        rates = rates * (decays / np.maximum(1 - moduli, 1e-300)).clip(0.3, 3)[:, None, None]
    return _within_one_frame(rates)

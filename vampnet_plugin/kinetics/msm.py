"""From a Koopman model, whose matrix may have negative entries, to a proper Markov state model."""

import numpy as np
from deeptime.markov.msm import MarkovStateModel
from scipy.optimize import nnls

from vampnet_plugin.arrays import Array
from vampnet_plugin.exceptions import listing, warn
from vampnet_plugin.kinetics.koopman import KoopmanModel, equilibrium_moments, implied_timescales, orthogonaliser
from vampnet_plugin.kinetics.moments import Moments

MAX_STATES = 60  # the fit has n^2 unknowns
SLOWEST_WEIGHT, CONSERVATION_WEIGHT = 30.0, 1e4
CORRECTIONS = 8
SLOWEST_SHIFT, OTHER_SHIFT = 0.1, 0.25


class KoopmanMSM(MarkovStateModel):  # type: ignore[misc]
    """A deeptime Markov state model that knows how far its timescales are from the Koopman model's.

    Attributes
    ----------
    koopman_timescales : in frames
    timescale_shifts : ``timescales() / koopman_timescales - 1``
    """

    timestep_ps: float | None = None

    def __init__(
        self,
        transition_matrix: Array,
        stationary_distribution: Array | None,
        reversible: bool,
        lagtime: int,
        koopman_timescales: Array,
    ) -> None:
        super().__init__(transition_matrix, stationary_distribution, reversible=reversible, lagtime=lagtime)
        self.koopman_timescales = koopman_timescales
        with np.errstate(divide="ignore", invalid="ignore"):
            self.timescale_shifts = _timescales(transition_matrix, lagtime) / koopman_timescales - 1


def _timescales(matrix: Array, lagtime: int) -> Array:
    return implied_timescales(np.sort(np.abs(np.linalg.eigvals(matrix)))[-2::-1], lagtime)


def _nonnegative_flux(flux: Array, reversible: bool) -> Array:
    """The non-negative flux with the same populations that changes each process's rate by the smallest factor.

    Clipping instead adds flux between the two sides of the slowest process, which can shorten it tenfold.
    """
    n, populations = len(flux), flux.sum(axis=1)
    roots = np.sqrt(populations)
    laplacian = np.diag(populations) - flux
    rates, axes = np.linalg.eigh((laplacian + laplacian.T) / 2 / np.outer(roots, roots) - np.outer(roots, roots))
    modes = axes[:, 1:] / roots[:, None] / np.sqrt(np.maximum(rates[1:], 1e-12))
    rows, columns = np.triu_indices(n) if reversible else np.indices((n, n)).reshape(2, -1)
    # What a unit of each flux adds to the Laplacian, in the basis where the target is about the identity.
    jumps = modes[rows] - modes[columns]
    effects = np.einsum("pk,pl->klp", jumps if reversible else modes[rows], jumps).reshape(-1, len(rows))
    target = (modes.T @ laplacian @ modes).ravel()
    weights = np.ones(len(target))
    weights[0] = SLOWEST_WEIGHT
    leaves, arrives = np.eye(n)[:, rows], np.eye(n)[:, columns]
    sums = [np.maximum(leaves, arrives)] if reversible else [leaves, arrives]
    system = np.vstack([weights[:, None] * effects, *(CONSERVATION_WEIGHT * s / populations[:, None] for s in sums)])
    norms = np.linalg.norm(system, axis=0)
    wanted = _timescales(flux / populations[:, None], 1)[0]
    best, best_miss = flux, np.inf
    for _ in range(CORRECTIONS):
        goal = np.concatenate([weights * target, np.full(n * len(sums), CONSERVATION_WEIGHT)])
        result = np.zeros((n, n))
        result[rows, columns] = nnls(system / norms, goal, maxiter=100 * len(rows))[0] / norms
        result = np.maximum(result, result.T) if reversible else result
        ratio = min(_timescales(result / result.sum(axis=1, keepdims=True), 1)[0], 1e15) / min(wanted, 1e15)
        if abs(ratio - 1) < best_miss:
            best, best_miss = result, abs(ratio - 1)
        if best_miss < 1e-3:
            break
        target[0] *= np.clip(ratio, 0.5, 2)
    return best


def to_msm(moments: Moments, reference: KoopmanModel, reversible: bool) -> KoopmanMSM:
    """The MSM of ``moments``, with a warning where it departs from ``reference``."""
    n = moments.n_states
    if n > MAX_STATES:
        raise ValueError(f"to_msm handles up to {MAX_STATES} states, not {n}. Estimate an MSM from model.dtrajs(data).")
    balanced = equilibrium_moments(moments)
    second = (balanced.symmetrised() if reversible else balanced).second
    overlap, lagged = second[:n, :n] / second[:n, :n].sum(), second[:n, n:] / second[:n, :n].sum()
    populations = overlap.sum(axis=1)
    if populations.min() < 1e-10:
        raise ValueError(
            f"State {listing(np.flatnonzero(populations < 1e-10))} has no equilibrium population in this data, so "
            "there is no MSM over all states. Use fewer states, or data that enters and leaves each."
        )
    basis = orthogonaliser(overlap)
    flux = basis.T @ lagged @ basis
    if flux.min() < 0:
        flux = _nonnegative_flux(flux, reversible)
    flux = (flux + flux.T) / 2 if reversible else flux
    matrix = flux / flux.sum(axis=1, keepdims=True)
    stationary = flux.sum(axis=1) / flux.sum() if reversible else None
    msm = KoopmanMSM(matrix, stationary, reversible, moments.lagtime, reference.timescales())
    limits = np.where(np.arange(n - 1) == 0, SLOWEST_SHIFT, OTHER_SHIFT)
    is_resolved = np.maximum(msm.koopman_timescales, _timescales(matrix, moments.lagtime)) > moments.lagtime / 2
    moved = np.flatnonzero(is_resolved & (np.abs(msm.timescale_shifts) > limits))
    if len(moved):
        changes = listing(f"timescale {index + 1} by {msm.timescale_shifts[index]:+.0%}" for index in moved)
        driven = " If the dynamics are driven, pass reversible=False." if reversible else ""
        warn(f"The MSM differs from the Koopman model: {changes}. Trust it only for the other processes; fewer "
             f"states or a longer lag help.{driven}")  # fmt: skip
    return msm

"""From a Koopman model, whose matrix may have negative entries, to a proper Markov state model.

Clipping the negative entries can shorten the slowest timescale tenfold, and the nearest non-negative matrix
sends a rare transition along edges that the data never took. Counts between crisp states have the right edges
but too many recrossings. So those counts are rescaled, as little as possible, to give the Koopman timescales.
"""

import numpy as np
from deeptime.markov import TransitionCountModel
from deeptime.markov.msm import MarkovStateModel
from scipy.optimize import least_squares

from vampnet_plugin.arrays import Array, Rows
from vampnet_plugin.exceptions import listing, warn
from vampnet_plugin.kinetics.koopman import RESOLVED, KoopmanModel, implied_timescales
from vampnet_plugin.kinetics.moments import Moments

MAX_STATES = 60  # the fit has up to n^2 unknowns
SHARPENING = 16
SLOWEST_WEIGHT, RESOLVED_WEIGHT, CONSTRAINT_WEIGHT = 300.0, 2.5, 300.0  # against 1 for rescaling the counts
MIN_COUNT, MIN_POPULATION = 1e-3, 1e-10
MIN_SHARE = 0.2  # keeps an edge that the data hardly took from being blown up to fit a timescale
SLOWEST_SHIFT, OTHER_SHIFT = 0.1, 0.25
DRIVEN = 0.25  # an eigenvalue's imaginary part over its decay


class Sharpened:
    """Nearly crisp memberships. Unlike the most probable state, they leave no state without frames."""

    def __init__(self, memberships: Rows) -> None:
        self._memberships = memberships

    def __len__(self) -> int:
        return len(self._memberships)

    def __getitem__(self, rows: slice) -> Array:
        return np.maximum(self._memberships[rows].astype(np.float64), 1e-4) ** SHARPENING


class KoopmanMSM(MarkovStateModel):  # type: ignore[misc]
    """A deeptime Markov state model that knows how far its timescales are from the Koopman model's.

    Attributes
    ----------
    koopman_timescales : in frames
    timescale_shifts : ``timescales() / koopman_timescales - 1``
    states : the model's state for each of this MSM's; fewer than all if some are not connected
    """

    timestep_ps: float | None = None
    _states: Array | None = None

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

    @property
    def states(self) -> Array:
        """The model's state for each of this MSM's."""
        return np.arange(self.n_states) if self._states is None else self._states


def _timescales(matrix: Array, lagtime: int) -> Array:
    return implied_timescales(np.sort(np.abs(np.linalg.eigvals(matrix)))[-2::-1], lagtime)


class _Rescaling:
    """The least-squares problem for the logarithms of the factors on each edge's flux."""

    def __init__(self, flux: Array, target: KoopmanModel, min_flux: Array) -> None:
        self.reversible, self.populations = target.reversible, target.stationary_distribution
        is_edge = (flux > min_flux) & ~np.eye(len(flux), dtype=bool)
        self.rows, self.columns = np.nonzero(np.triu(is_edge) if self.reversible else is_edge)
        self.prior = flux[self.rows, self.columns]
        moduli = np.abs(target.eigenvalues[1:])
        self.weights = np.where(moduli > RESOLVED, RESOLVED_WEIGHT, 0.0)
        self.weights[0] = SLOWEST_WEIGHT
        self.weights[target.never_relaxes] = 0
        self.targets = np.log(-np.log(np.clip(moduli, 1e-9, 1 - 1e-14)))

        start = self.flux(np.zeros(len(self.prior)))
        roots = np.sqrt(self.populations)
        laplacian = np.diag(self.populations) - (start + start.T) / 2
        rates, axes = np.linalg.eigh(laplacian / np.outer(roots, roots) - np.outer(roots, roots))
        rates, modes = np.maximum(rates[1:], 1e-12), axes[:, 1:] / roots[:, None]
        jumps = modes[self.rows] - modes[self.columns]
        # Weighting each edge by its largest share in a process rescales all edges across a barrier alike.
        self.stiffness = np.sqrt(np.clip((self.prior[:, None] * jumps**2 / rates).max(axis=1), MIN_SHARE, 1))
        # How far each edge's flux would shift the populations along each process, if nothing balanced it.
        self.shifts = (jumps / rates).T[: 0 if self.reversible else None]

    def flux(self, logs: Array) -> Array:
        flux = np.zeros((len(self.populations),) * 2)
        flux[self.rows, self.columns] = self.prior * np.exp(logs)
        flux = flux + flux.T if self.reversible else flux
        np.fill_diagonal(flux, self.populations - flux.sum(axis=1))
        return flux

    def residuals_and_slopes(self, logs: Array) -> tuple[Array, Array]:
        edges, matrix = self.prior * np.exp(logs), self.flux(logs) / self.populations[:, None]
        values, right = np.linalg.eig(matrix)
        left = np.linalg.pinv(right) / self.populations
        order = np.argsort(-np.abs(values))[1:]
        values, right, left = values[order], right[:, order].T, left[order]
        sources = left[:, self.rows] - (left[:, self.columns] if self.reversible else 0)
        changes = edges * sources * (right[:, self.columns] - right[:, self.rows])
        moduli = np.clip(np.abs(values), 1e-9, 1 - 1e-14)
        rate_slopes = (changes * values.conj()[:, None]).real / (moduli**2 * np.log(moduli))[:, None]
        states = np.arange(len(matrix))[:, None]
        leaves = (states == self.rows) | ((states == self.columns) & self.reversible)
        overdrawn = np.maximum(-matrix.diagonal(), 0)
        parts = [
            (self.stiffness * logs, np.diag(self.stiffness)),
            (self.weights * (np.log(-np.log(moduli)) - self.targets), self.weights[:, None] * rate_slopes),
            (CONSTRAINT_WEIGHT * self.shifts @ edges, CONSTRAINT_WEIGHT * self.shifts * edges),
            (
                CONSTRAINT_WEIGHT * overdrawn,
                (CONSTRAINT_WEIGHT * (overdrawn > 0) / self.populations)[:, None] * leaves * edges,
            ),
        ]
        return np.concatenate([part[0] for part in parts]), np.vstack([part[1] for part in parts])

    def solve(self) -> Array:
        """The flux, with no negative entry."""
        logs = np.zeros(len(self.prior))
        if len(logs):
            logs = least_squares(
                lambda x: self.residuals_and_slopes(x)[0],
                logs,
                lambda x: self.residuals_and_slopes(x)[1],
                ftol=1e-5,
                max_nfev=100,
            ).x
        return np.maximum(self.flux(logs), 0)


def connected_states(counts: Moments) -> Array:
    """The most visited set of states that all reach each other; warns of the states outside it."""
    n = counts.n_states
    transitions = counts.second[:n, n:] * (counts.n_pairs / counts.second[:n, n:].sum())
    visits = transitions.sum(axis=1)
    # Counts between nearly crisp states are never exactly zero. With weights, one transition may count for little.
    is_edge = (transitions > MIN_COUNT * np.minimum(visits, 1)[:, None]) & (visits > MIN_COUNT**2)[:, None]
    sets = TransitionCountModel(is_edge.astype(float)).connected_sets(directed=True)
    states = np.sort(max(sets, key=lambda members: visits[members].sum() * (len(members) > 1)))
    if len(states) < 2:
        raise ValueError(
            "No two states exchange in both directions in this data, so there is no MSM. Simulate the way back, "
            "or use more states."
        )
    if len(left_out := np.setdiff1d(np.arange(n), states)):
        share = visits[left_out].sum() / visits.sum()
        warn(
            f"The MSM leaves out state {listing(left_out)} ({share:.1%} of the frames), which the data does not "
            f"connect both ways with the rest. Its states are the model's {listing(states, n)}, renumbered from 0; "
            "msm.states lists them."
        )
    return np.asarray(states)


class Restricted:
    """The memberships of some states, given that a frame is in one of them."""

    def __init__(self, memberships: Rows, states: Array) -> None:
        self._memberships, self._states = memberships, states

    def __len__(self) -> int:
        return len(self._memberships)

    def __getitem__(self, rows: slice) -> Array:
        return np.maximum(self._memberships[rows][:, self._states], 1e-30)


def to_msm(counts: Moments, target: KoopmanModel, reference: KoopmanModel, states: Array) -> KoopmanMSM:
    """The MSM over ``states`` with the edges of ``counts`` and the kinetics of ``target``.

    It warns if it is far from ``reference``.
    """
    n, populations, reversible = target.n_states, target.stationary_distribution, target.reversible
    if populations.min() < MIN_POPULATION:
        raise ValueError(
            f"State {listing(states[populations < MIN_POPULATION])} has no equilibrium population in this data, so "
            "there is no MSM over it. Use fewer states, or data that enters and leaves each."
        )
    transitions = counts.second[:n, n:]
    flux = populations[:, None] * transitions / transitions.sum(axis=1, keepdims=True)
    flux = (flux + flux.T) / 2 if reversible else flux
    flux = _Rescaling(flux, target, MIN_COUNT / counts.n_pairs * np.minimum.outer(populations, populations)).solve()
    stationary = flux.sum(axis=1) / flux.sum() if reversible else None
    msm = KoopmanMSM(
        flux / flux.sum(axis=1, keepdims=True), stationary, reversible, target.lagtime, reference.timescales()
    )
    msm._states = states
    _warn_of_changes(msm, reference)
    return msm


def _warn_of_changes(msm: KoopmanMSM, reference: KoopmanModel) -> None:
    values = reference.eigenvalues[1:]
    is_resolved = (np.abs(values) > RESOLVED) & ~reference.never_relaxes
    limits = np.where(np.arange(len(values)) == 0, SLOWEST_SHIFT, OTHER_SHIFT)
    moved = np.flatnonzero(is_resolved & (np.abs(msm.timescale_shifts) > limits))
    if len(moved):
        changes = listing(f"timescale {index + 1} by {msm.timescale_shifts[index]:+.0%}" for index in moved)
        warn(f"The MSM differs from the Koopman model: {changes}. Fewer states or a longer lag help.")
    if msm.reversible and (is_resolved & (np.abs(values.imag) > DRIVEN * (1 - values.real))).any():
        warn("The dynamics circulate, which a reversible MSM cannot show. If they are driven, pass reversible=False.")
    if reference.never_relaxes.any():
        warn("Some states never exchange in this data, so passage times and fluxes between them cannot be known.")

"""Koopman models of memberships."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from deeptime.basis import Identity
from deeptime.covariance import KoopmanWeightingEstimator
from deeptime.decomposition import VAMP, CovarianceKoopmanModel, TransferOperatorModel
from scipy.optimize import linear_sum_assignment

from vampnet_plugin.arrays import Array
from vampnet_plugin.exceptions import whole_number
from vampnet_plugin.kinetics.estimation.moments import Moments

EPSILON = 1e-8  # memberships that vary less than this are empty or duplicate states
RESOLVED = 0.15  # a smaller eigenvalue has all but decayed within one lag
POPULATION_MARGIN, DECAY_MARGIN, BISECTIONS = 0.1, 0.5, 7
REWEIGHTED_FLOOR = 1e-4  # of a state's sampled population, and of its variance


def implied_timescales(eigenvalues: Array, lagtime: int) -> Array:
    """Return the relaxation times ``-lagtime / ln|eigenvalue|`` in frames. They are infinite without decay."""
    # Sampling noise can lift a modulus just above one; that is "too slow to resolve", not a negative time.
    moduli = np.minimum(np.abs(eigenvalues), 1.0)
    with np.errstate(divide="ignore"):
        return np.asarray(lagtime / np.abs(np.log(moduli)))


def whitening(covariance: Array) -> Array:
    """Return the columns that turn mean-free memberships into uncorrelated functions of unit variance."""
    variances, axes = np.linalg.eigh(covariance)
    return np.asarray(axes[:, variances > EPSILON] / np.sqrt(variances[variances > EPSILON]))


def orthogonaliser(overlap: Array) -> Array:
    """Return the ``T`` that makes ``memberships @ T`` as uncorrelated as crisp states of the same populations.

    It is ``T = D^-1/2 (D^-1/2 C00 D^-1/2)^-1/2 D^1/2``, with the populations on the diagonal of ``D``. This is Löwdin's
    orthogonalisation (J. Chem. Phys. 18, 365, 1950), the smallest such change. It is the identity for crisp states.
    """
    roots = np.sqrt(np.maximum(overlap.sum(axis=1), 1e-300))
    values, axes = np.linalg.eigh(overlap / np.outer(roots, roots))
    inverse_root = axes * ((values > EPSILON) / np.sqrt(np.maximum(values, EPSILON))) @ axes.T
    return np.asarray(inverse_root * np.outer(1 / roots, roots))


class KoopmanModel(TransferOperatorModel):  # type: ignore[misc]
    """The dynamics of memberships at one lag: ``E[chi(t + lag)] = chi(t) @ koopman_matrix``.

    The matrix is the least-squares estimate ``C00^-1 C0t`` (Mardt et al., Nat. Commun. 9, 5, 2018). Its rows sum to
    one. Where states overlap, its entries can be negative.

    A reversible model's matrix obeys ``pi_i K_ij = pi_j K_ji``. Overlapping states cannot satisfy that, so it
    acts on ``memberships @ basis``: the same populations and timescales, and the same states where they are crisp.

    Attributes
    ----------
    lagtime : int, in frames
    moments : the moments behind the model; at equilibrium and symmetrised if it is ``reversible``
    eigenvalues : by falling modulus, starting with 1
    eigenvectors : columns ``r`` for which ``memberships @ r`` is an eigenfunction of unit variance
    symmetrised_share : above zero if the plain estimate was unphysical; see :func:`physical`
    is_corrected : whether the model is corrected for the states' memory
    """

    symmetrised_share, is_corrected = 0.0, False
    _plain: "KoopmanModel | None" = None

    def __init__(self, moments: Moments, reversible: bool = False, memberships: Callable[..., Any] | None = None):
        self.moments, self.reversible, self.memberships = moments, reversible, memberships or Identity()
        n = moments.n_states
        mean, covariance = moments.mean_and_covariance()
        self._mean, self._whitening = mean[:n], whitening(covariance[:n, :n])
        # The mean-free form keeps rows summing to one even where a state is empty.
        slope = self._whitening @ self._whitening.T @ covariance[:n, n:]
        self._propagator = slope + (mean[n:] - mean[:n] @ slope)
        self._reduced = self._whitening.T @ covariance[:n, n:] @ self._whitening
        self.basis, matrix = np.eye(n), self._propagator
        if reversible:
            second = covariance + np.outer(mean, mean)
            self.basis = orthogonaliser(second[:n, :n])
            matrix = self.basis.T @ second[:n, n:] @ self.basis / np.maximum(mean[:n, None], 1e-300)
        super().__init__(matrix, self._observe, self._observe)

    @property
    def plain(self) -> "KoopmanModel":
        """The least-squares estimate, even where it is unphysical; this model itself where it is sound."""
        return self._plain or self

    @property
    def is_adjusted(self) -> bool:
        """Whether this model stands in for a plain estimate that is unphysical."""
        return self._plain is not None

    @property
    def delays(self) -> Array:
        """For each process, the frames that its estimate skips to let the states' memory fade; zero if it is plain."""
        return np.zeros(self.n_states - 1, dtype=int)

    @property
    def is_still_rising(self) -> Array:
        """For each process, whether its timescale still rises at the longest delay that the runs allow."""
        return np.zeros(self.n_states - 1, dtype=bool)

    @property
    def has_no_bound(self) -> Array:
        """For each process, whether the estimate sets no upper limit on its timescale."""
        return self.plain.never_decays

    @property
    def is_resolved(self) -> Array:
        """For each process, whether it is slower than the lag."""
        return np.asarray(np.abs(self.eigenvalues[1:]) > RESOLVED)

    @property
    def overlap(self) -> Array:
        """The mean product of each two memberships in the data."""
        return self.moments.overlap

    def propagator(self, time: int) -> Array:
        """Return the matrix that takes the memberships' means forward by any ``time`` in frames."""
        powers = self.eigenvalues.astype(complex) ** (time / self.lagtime)
        return np.asarray((self.eigenvectors * powers @ np.linalg.pinv(self.eigenvectors)).real)

    def _observe(self, data: Any) -> Any:
        values = self.memberships(data)
        return [part @ self.basis for part in values] if isinstance(values, list) else values @ self.basis

    def transform(self, data: Any) -> Any:
        """Return the memberships of ``data``."""
        return self.memberships(data)

    @property
    def lagtime(self) -> int:
        """The lag in frames."""
        return self.moments.lagtime

    @property
    def n_states(self) -> int:
        """The number of states."""
        return self.moments.n_states

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        values, vectors = (np.linalg.eigh if self.reversible else np.linalg.eig)(self._reduced)
        order = np.lexsort((-values.imag, -np.abs(values).round(14)))
        missing = np.zeros((self.n_states, self.n_states - 1 - len(values)))  # np.pad takes longer than eig
        return np.concatenate([values[order], missing[0]]), np.hstack([self._whitening @ vectors[:, order], missing])

    @property
    def eigenvalues(self) -> Array:
        """The eigenvalues by falling modulus, starting with 1."""
        return np.concatenate([[1.0], self._spectrum[0]])

    @cached_property
    def eigenvectors(self) -> Array:
        """Right eigenvectors on the memberships, starting with the constant; the largest entry is positive."""
        vectors = self._spectrum[1] - self.stationary_distribution @ self._spectrum[1]
        largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])]
        phases = np.where(largest == 0, 1, largest.conj() / np.maximum(np.abs(largest), 1e-300))
        return np.column_stack([np.ones(self.n_states), vectors * phases])

    def timescales(self, k: int | None = None) -> Array:
        """Return the ``k`` slowest relaxation times in frames, from the eigenvalues' moduli."""
        return implied_timescales(self._spectrum[0], self.lagtime)[: None if k is None else whole_number("k", k)]

    @property
    def _resolution(self) -> float:
        """An eigenvalue this close to one belongs to a process ten times slower than all the data together."""
        return 0.1 * self.lagtime / self.moments.n_pairs

    @property
    def never_relaxes(self) -> Array:
        """For each process, whether it is far slower than all the data together."""
        return np.asarray(np.abs(1 - self._spectrum[0]) < self._resolution)

    @property
    def never_decays(self) -> Array:
        """For each process, whether it never relaxes, or even grows."""
        return np.asarray(np.abs(self._spectrum[0]) > 1 - self._resolution)

    @cached_property
    def stationary_distribution(self) -> Array:
        """The equilibrium populations. Sets of states that never exchange keep their sampled proportions."""
        drift = (self._mean @ self._propagator - self._mean) @ self._whitening
        rates = np.eye(len(drift)) - self._reduced
        if self.never_relaxes.any():
            values, vectors = np.linalg.eig(rates)
            inverse = np.where(np.abs(values) < self._resolution, 0, 1 / (values + 1e-300))
            shift = (drift @ vectors * inverse @ np.linalg.pinv(vectors)).real
        else:
            shift = np.linalg.solve(rates.T, drift)
        # The whitening's columns are orthogonal, so its pseudo-inverse is its transpose over their squared lengths.
        populations = self._mean + self._whitening @ (shift / np.square(self._whitening).sum(axis=0))
        # An empty state can come out below zero by a sliver of one frame's worth, which is rounding.
        populations[(populations < 0) & (populations > -self._resolution / self.lagtime)] = 0
        return np.asarray(populations / populations.sum())

    @property
    def free_energies(self) -> Array:
        """Of each state in kT, above that of state 0."""
        populations = np.maximum(self.stationary_distribution, 1e-300)
        return np.asarray(np.log(populations[0] / populations))

    @cached_property
    def vamp(self) -> CovarianceKoopmanModel:
        """deeptime's VAMP model of the same covariances, for singular values and scores."""
        return vamp_model(self.moments)


def vamp_model(moments: Moments) -> CovarianceKoopmanModel:
    """Return deeptime's singular value decomposition of these moments."""
    covariances = moments.covariances()
    if min(np.linalg.eigvalsh(c)[-1] for c in (covariances.cov_00, covariances.cov_tt)) < 2e-6:
        flat = np.zeros((moments.n_states, 1))  # deeptime refuses a rank of zero
        return CovarianceKoopmanModel(flat, np.zeros(1), flat, covariances, 1, 1)
    return VAMP(lagtime=moments.lagtime).fit_from_covariances(covariances).fetch_model()


def vamp_score(train: Moments, test: Moments, r: float | str = 2, dim: int | None = None) -> float:
    """Return the VAMP-r score on ``test`` of the ``dim`` leading singular functions of ``train``, plus one."""
    if not (r.upper() in ("E", "VAMPE", "VAMP1", "VAMP2") if isinstance(r, str) else r in (1, 2)):
        raise ValueError(f"r must be 1, 2 or 'E', got {r!r}.")
    model = vamp_model(train)
    dim = model.output_dimension if dim is None else min(whole_number("dim", dim), model.output_dimension)
    covariances = test.covariances()
    spreads = [
        np.trace(functions[:, :dim].T @ covariance @ functions[:, :dim])
        for functions, covariance in (
            (model.instantaneous_coefficients, covariances.cov_00),
            (model.timelagged_coefficients, covariances.cov_tt),
        )
    ]
    if min(spreads) < 2e-6 * dim:
        return 1.0
    return float(model.score(r, test_model=vamp_model(test), dim=dim))


def equilibrium_moments(moments: Moments) -> Moments:
    """Return the moments under deeptime's Koopman reweighting, which corrects where trajectories were started.

    Each pair gets the weight ``chi(t) @ u``, where ``C00^-1 Ct0 u = u`` (Wu et al., J. Chem. Phys. 146, 154104, 2017).
    """
    plain = KoopmanModel(moments)
    if plain.never_decays.any() or not plain._whitening.size:
        # deeptime would take the largest eigenvalue, which is then not the stationary one, or one of several.
        return moments.reweighted(np.linalg.lstsq(moments.overlap, plain.stationary_distribution, rcond=EPSILON)[0])
    # deeptime's estimator takes neither weights nor covariances, so it gets points that have these moments.
    mean, covariance = moments.mean_and_covariance()
    variances, axes = np.linalg.eigh(covariance)
    offsets = (axes * np.sqrt(len(mean) * np.maximum(variances, 0))).T
    early, late = np.split(mean + np.vstack([offsets, -offsets]), 2, axis=1)
    weighting = KoopmanWeightingEstimator(moments.lagtime, epsilon=EPSILON).partial_fit((early, late)).fetch_model()
    return moments.reweighted(weighting.weights_input + weighting.const_weight_input)


def _empties(model: KoopmanModel, sampled: Moments) -> bool:
    """Say whether a state is reweighted down to nothing, which leaves only noise to tell how fast it is left.

    Its population alone need not show that, since soft memberships give it a little of the other states' frames.
    """
    if not model.reversible:  # nothing is reweighted
        return False
    floor = REWEIGHTED_FLOOR * (sampled.overlap.sum(axis=1) - EPSILON).clip(0)
    kept, seen = (moments.covariances().cov_00 for moments in (model.moments, sampled))
    least_excess = np.linalg.eigvalsh(kept - REWEIGHTED_FLOOR * seen)[0]
    return bool((model.stationary_distribution < floor).any() or least_excess < -EPSILON)


def with_eigenvalues_of(source: KoopmanModel, model: KoopmanModel) -> KoopmanModel:
    """Let each process of the reversible ``model`` decay like the one of ``source`` that it resembles most.

    This adds ``sum((wanted_i - lambda_i) l_i l_i^T)`` to ``C0t``, with the left eigenvectors ``l_i``. The step is ours.
    """
    (values, vectors), (wanted, others) = model._spectrum, source._spectrum
    covariance, second, n = model.moments.covariances().cov_00, model.moments.second, model.n_states
    left = covariance @ vectors
    variances = np.abs((others.conj() * (covariance @ others)).sum(axis=0))
    matches = linear_sum_assignment(np.abs(left.T @ others) ** 2 / (variances + EPSILON), maximize=True)[1]
    change = second[:n, n:].sum() * (left * (wanted[matches].real - values)) @ left.T
    moments = replace(model.moments, second=second + np.kron([[0, 1], [1, 0]], change))
    return KoopmanModel(moments, True, model.memberships)


def physical(plain: KoopmanModel, sampled: Moments) -> KoopmanModel:
    """Return ``plain`` if it is sound, or else the model of ``(1 - s) * moments + s * time-symmetric moments``.

    Where the data crosses a barrier more often one way than back, least squares extrapolates the drift to negative
    populations or to eigenvalues above one. Counting the ``sampled`` pairs backwards as well supplies the missing
    returns. At ``s = 1`` the populations are the sampled ones, and only a set of states that no pair leaves has an
    eigenvalue of one. ``s`` is the smallest share that keeps clear of the edge, where estimates are arbitrary:
    each population keeps :data:`POPULATION_MARGIN` of its sampled size, and each decay :data:`DECAY_MARGIN` of its
    time-symmetric one.

    A pair counted backwards supplies a return but also halves the rate of leaving. Where a reversible model is
    adjusted, it therefore takes its eigenvalues from the estimate without detailed balance. The procedure is ours.
    """
    has_populations = (plain.stationary_distribution >= 0).all() and not _empties(plain, sampled)
    if has_populations and not plain.never_decays.any():
        return plain
    ends = [moments.second / moments.second.sum() for moments in (plain.moments, sampled.symmetrised())]

    def blend(share: float) -> KoopmanModel:
        moments = replace(sampled, second=(1 - share) * ends[0] + share * ends[1], third=None)
        return KoopmanModel(moments, plain.reversible, plain.memberships)

    best = symmetric = blend(1.0)
    is_connected = ~symmetric.never_decays
    if has_populations and not plain.never_decays[is_connected].any():
        return plain
    least_decays = DECAY_MARGIN * (1 - np.abs(symmetric.eigenvalues[1:]))
    least_populations = POPULATION_MARGIN * np.maximum(symmetric.stationary_distribution, 0)
    low, high = 0.0, 1.0
    for _ in range(BISECTIONS):
        model = blend(middle := (low + high) / 2)
        decays = (1 - np.abs(model.eigenvalues[1:]) >= least_decays)[is_connected].all()
        if decays and (model.stationary_distribution >= least_populations).all() and not _empties(model, sampled):
            best, high = model, middle
        else:
            low = middle
    if plain.reversible:
        best = with_eigenvalues_of(estimate(sampled, reversible=False), best)
    best._plain, best.symmetrised_share = plain, high
    return best


def estimate(moments: Moments, reversible: bool, memberships: Callable[..., Any] | None = None) -> KoopmanModel:
    """Estimate the least-squares, or the reweighted and symmetrised, Koopman model, and make it :func:`physical`."""
    plain = KoopmanModel(equilibrium_moments(moments).symmetrised() if reversible else moments, reversible, memberships)
    return physical(plain, moments)

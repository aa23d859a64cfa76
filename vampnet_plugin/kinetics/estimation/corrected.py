"""Koopman models whose timescales and populations do not come from the plain estimate."""

from typing import NamedTuple

import numpy as np
from deeptime.decomposition import CovarianceKoopmanModel

from vampnet_plugin.arrays import Array
from vampnet_plugin.kinetics.estimation.koopman import KoopmanModel, with_eigenvalues_of
from vampnet_plugin.kinetics.estimation.moments import Moments

BALANCING_STEPS = 20


class Correction(NamedTuple):
    """All that a saved model needs to give its corrected kinetics again.

    Attributes
    ----------
    moments : those that the memberships would have at equilibrium if they had no memory
    delays : for each process, the frames that its estimate skips
    is_still_rising : for each process, whether its timescale still rises at the longest delay
    is_adjusted : whether the data drifts one way, so that the populations come from counted passages
    """

    moments: Moments
    delays: Array
    is_still_rising: Array
    is_adjusted: bool


class CorrectedModel(KoopmanModel):
    """A Koopman model that is corrected for the states' memory. ``plain`` is the paper's estimate at the same lag."""

    is_corrected = True

    def __init__(self, correction: Correction, plain: KoopmanModel, sampled: Moments) -> None:
        super().__init__(correction.moments, plain.reversible, plain.memberships)
        self.correction, self._plain, self._sampled = correction, plain, sampled

    @property
    def overlap(self) -> Array:
        """The mean product of each two memberships in the data."""
        return self._sampled.overlap

    @property
    def is_adjusted(self) -> bool:
        """Whether the data drifts one way, so that the populations come from counted passages."""
        return self.correction.is_adjusted

    @property
    def delays(self) -> Array:
        """For each process, the frames that its estimate skips to let the states' memory fade."""
        return self.correction.delays

    @property
    def is_still_rising(self) -> Array:
        """For each process, whether its timescale still rises at the longest delay that the runs allow."""
        return self.correction.is_still_rising

    @property
    def has_no_bound(self) -> Array:
        """For each process, whether the estimate sets no upper limit on its timescale."""
        return np.asarray(self.never_decays | self.is_still_rising)

    @property
    def vamp(self) -> CovarianceKoopmanModel:
        """deeptime's VAMP model of the plain covariances, since scores are not corrected."""
        return self.plain.vamp


def stationary_moments(matrix: Array, populations: Array, sampled: Moments, reversible: bool) -> Moments:
    """Return the moments from which :class:`KoopmanModel` estimates these populations and the processes of ``matrix``.

    The states overlap as they do in ``sampled``. If ``reversible``, the moments are time-symmetric as well.
    """
    overlap, factors = sampled.overlap, np.ones(len(populations))
    for _ in range(BALANCING_STEPS):
        factors = np.sqrt(factors * populations / np.maximum(overlap @ factors, 1e-300))
    overlap = overlap * np.outer(factors, factors)
    overlap += np.diag(populations - overlap.sum(axis=1))
    # Adding the same row to all rows changes the stationary distribution and no other eigenvalue.
    lagged = overlap @ (matrix + (populations - populations @ matrix))
    moments = Moments(sampled.lagtime, sampled.n_pairs, np.block([[overlap, lagged], [lagged.T, overlap]]))
    if not reversible:
        return moments
    return with_eigenvalues_of(KoopmanModel(moments), KoopmanModel(moments.symmetrised(), True)).moments


def equilibrium(rates: Array, functions: Array, sampled: Moments) -> Array:
    """Return the populations that a solution of the equations in :mod:`memory` leaves unchanged. Some may be negative.

    They solve ``pi Q = 0``. Sets of states that never exchange keep their sampled proportions.
    """
    inverse = functions.T @ sampled.overlap  # since the functions are orthonormal on the data
    resolution = 0.1 / sampled.n_pairs / max(float(np.linalg.norm(rates[1:, 1:], 2)), 1e-300)
    return np.asarray(inverse[0] - rates[0, 1:] @ np.linalg.pinv(rates[1:, 1:], resolution) @ inverse[1:])


def koopman_matrix(rates: Array, functions: Array, sampled: Moments) -> Array:
    """Return the Koopman matrix at the lag of ``sampled``, given the rates per frame on ``memberships @ functions``."""
    step = np.linalg.matrix_power(np.eye(len(rates)) + rates, sampled.lagtime)
    return np.asarray(functions @ step @ functions.T @ sampled.overlap)

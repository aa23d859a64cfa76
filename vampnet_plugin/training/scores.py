"""VAMP scores of two batches of network outputs, with closed-form gradients."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg.lapack import dposv
from torch import Tensor

from vampnet_plugin.arrays import Array

Ridge = float | Array  # added to both instantaneous covariances: to their diagonals, or as a matrix

EPSILON = 1e-6  # deeptime's cut-off for the eigenvalues of a covariance matrix
CRISPNESS_RIDGE = 1e-6
LOGDET_MARGIN = 1e-3  # bounds the log-determinant where a singular value reaches one

# Each score is 1 + sum(f(sigma)); these give f and its derivative.
_TERMS: dict[str, Callable[[Array], tuple[Array, Array]]] = {
    "VAMP1": lambda s: (s, np.ones_like(s)),
    "VAMP2": lambda s: (s**2, 2 * s),
    # With the Koopman matrix fitted on the same batch, VAMP-E's 2 sigma^2 - sigma^2 is VAMP-2.
    "VAMPE": lambda s: (s**2, 2 * s),
    "logdet": lambda s: (-np.log1p(-(s**2) / (1 + LOGDET_MARGIN)), 2 * s / (1 + LOGDET_MARGIN - s**2)),
}
SCORE_METHODS = tuple(_TERMS)


class SingularFunctions(NamedTuple):
    """Singular values, and the coefficients of the unit-variance left and right singular functions."""

    values: Array
    left: Array
    right: Array


def singular_functions(
    covariance: Array, dim: int | None = None, ridge: Ridge = 0.0, epsilon: float = EPSILON
) -> SingularFunctions:
    """Decompose a ``(2 n, 2 n)`` mean-free covariance of outputs at ``t`` and at ``t + lag``."""
    return _singular_functions(covariance, _spectra(covariance), dim, ridge, epsilon)


def _spectra(covariance: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of the two instantaneous blocks."""
    n = len(covariance) // 2
    return np.linalg.eigh(covariance.reshape(2, n, 2, n).diagonal(0, 0, 2).transpose(2, 0, 1))


def _singular_functions(
    covariance: Array, spectra: tuple[Array, Array], dim: int | None, ridge: Ridge, epsilon: float
) -> SingularFunctions:
    if isinstance(ridge, np.ndarray):
        spectra, ridge = _spectra(covariance + np.kron(np.eye(2), ridge)), 0.0
    n, (variances, directions) = len(covariance) // 2, spectra
    scales = (variances > epsilon) / np.sqrt(np.maximum(variances, epsilon) + ridge)
    whiten_0, whiten_t = directions * scales[:, None, :]
    left, values, right = np.linalg.svd(whiten_0.T.dot(covariance[:n, n:]).dot(whiten_t))
    return SingularFunctions(np.minimum(values[:dim], 1.0), whiten_0.dot(left[:, :dim]), whiten_t.dot(right[:dim].T))


def score_of(singular_values: Array, method: str) -> float:
    """The score that belongs to these singular values; the constant function adds one."""
    return 1.0 + float(_TERMS[method](singular_values)[0].sum())


def side_by_side(x: Tensor, y: Tensor) -> Array:
    """Both sets of outputs as one ``(2 n, pairs)`` array, in float64 since float32 covariances inflate scores."""
    joint = np.empty((2 * x.shape[1], len(x)))
    joint[: x.shape[1]], joint[x.shape[1] :] = x.detach().cpu().numpy().T, y.detach().cpu().numpy().T
    return joint


class Objective(NamedTuple):
    """The arguments of :func:`vamp_score` that say what is maximised."""

    method: str
    dim: int | None
    crispness: float
    ridge: Ridge


def _covariance(joint: Array, weights: Array) -> tuple[Array, Array]:
    """That of ``(2 n, pairs)`` outputs, which are overwritten, and the weighted mean-free outputs."""
    shares = weights / weights.sum()
    joint -= joint.dot(shares)[:, None]
    weighted = joint * shares
    return weighted.dot(joint.T), weighted


def _score_and_gradient(objective: Objective, covariance: Array) -> tuple[float, Array]:
    """The score, and twice its gradient by the covariance: the matrix that turns weighted outputs into their slopes.

    With singular functions ``u_i``, ``v_i`` of unit variance, ``d sigma_i = u_i dC0t v_i - sigma_i (u_i dC00 u_i +
    v_i dCtt v_i) / 2``. No singular vector is differentiated, so ties and zeros do no harm.
    """
    if not math.isfinite(covariance.trace()):
        raise np.linalg.LinAlgError("The outputs are not finite.")
    (method, dim, crispness, ridge), n, spectra = objective, len(covariance) // 2, _spectra(covariance)
    values, left, right = _singular_functions(covariance, spectra, dim, ridge, EPSILON)
    terms, slopes = _TERMS[method](values)
    both = np.concatenate([left, right])
    gradient = (both * -(slopes * values)) @ both.T
    gradient[:n, n:] = (left * slopes) @ right.T
    gradient[n:, :n] = gradient[:n, n:].T
    score = 1 + terms.sum()
    if crispness:
        variances, directions = np.abs(spectra[0]) + CRISPNESS_RIDGE, spectra[1]
        score += crispness / 2 * np.log(variances).sum()
        inverses = (directions * (crispness / variances)[:, None, :]) @ directions.transpose(0, 2, 1)
        gradient[:n, :n] += inverses[0]
        gradient[n:, n:] += inverses[1]
    return float(score), gradient


@cache
def _patterns(n: int) -> tuple[Array, Array, Array]:
    """The identity, ones among outputs at one time, and those with the log-determinant's margin between the times."""
    same_time = np.kron(np.ones((n, n)), np.eye(2))
    return np.eye(2 * n), same_time, same_time + (1 - same_time) / math.sqrt(1 + LOGDET_MARGIN)


def _inverse(matrix: Array, identity: Array) -> Array:
    """Of a positive definite matrix. At this size numpy's ``inv`` takes three times as long."""
    inverse: Array
    _, inverse, failure = dposv(matrix, identity)
    if failure:
        raise np.linalg.LinAlgError("The outputs have diverged.")
    return inverse


def _gradient(objective: Objective, covariance: Array) -> Array:
    """As from :func:`_score_and_gradient`, but with the two times of each output in neighbouring rows.

    A ridge leaves no direction to cut off, so inverses will do, at less than half the cost. With the instantaneous
    covariances in ``D`` and the lagged ones in ``L``, the score of all singular values is then ``tr((D^-1 L)^2) / 2``,
    or ``log det D - log det (D + L)``.
    """
    (method, dim, crispness, ridge), n = objective, len(covariance) // 2
    identity, same_time, with_margin = _patterns(n)
    ridges = same_time * ridge.repeat(2, 0).repeat(2, 1) if isinstance(ridge, np.ndarray) else ridge * identity
    if method == "VAMP1" or dim is not None or ridges[0, 0] < EPSILON:
        by_time = covariance.reshape(n, 2, n, 2).transpose(1, 0, 3, 2).reshape(2 * n, -1)
        return _score_and_gradient(objective, by_time)[1].reshape(2, n, 2, n).transpose(1, 0, 3, 2).reshape(2 * n, -1)
    instant = covariance * same_time
    inverse = _inverse(instant + ridges, identity)
    if method == "logdet":
        gradient = 2 * (inverse - with_margin * _inverse(covariance * with_margin + ridges, identity))
    else:
        koopman = inverse.dot(covariance - instant)
        gradient = 2 * (koopman - koopman.dot(koopman)).dot(inverse)
    if crispness:
        gradient += crispness * _inverse(instant + CRISPNESS_RIDGE * identity, identity)
    return np.asarray(gradient)


def loss_slope(objective: Objective, weights: Array, outputs: Tensor) -> Tensor:
    """The derivative of minus the score by ``(n, 2 pairs)`` outputs: the first frames, followed by the second."""
    n = outputs.shape[0]
    covariance, weighted = _covariance(outputs.cpu().numpy().astype(np.float64, order="C").reshape(2 * n, -1), weights)
    try:
        slope = (-_gradient(objective, covariance)).dot(weighted)
    except np.linalg.LinAlgError:  # the outputs have diverged
        return torch.full_like(outputs, torch.nan)
    return torch.from_numpy(slope.astype(np.float32).reshape(n, -1)).to(outputs.device)


class _Score(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, weights: Array, objective: Objective) -> Tensor:
        joint = side_by_side(x, y)
        try:
            with np.errstate(invalid="ignore", over="ignore"):
                covariance, weighted = _covariance(joint, weights)
            score, gradient = _score_and_gradient(objective, covariance)
            ctx.gradient = gradient @ weighted
        except np.linalg.LinAlgError:
            score, ctx.gradient = np.nan, np.full_like(joint, np.nan)
        return x.new_tensor(score)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        by_x, by_y = torch.from_numpy(ctx.gradient * upstream.item()).to(upstream).T.chunk(2, dim=1)
        return by_x, by_y, None, None


def vamp_score(
    x: Tensor,
    y: Tensor,
    method: str = "VAMP2",
    dim: int | None = None,
    weights: Array | None = None,
    crispness: float = 0.0,
    ridge: Ridge = 0.0,
) -> Tensor:
    """The differentiable VAMP score ``1 + sum(f(sigma_i))`` of outputs at ``t`` and ``t + lag``.

    ``sigma`` are the singular values of ``C00^-1/2 C0t Ctt^-1/2``, from mean-free covariances.

    Parameters
    ----------
    x, y : Tensor of shape (pairs, outputs)
    method : {"VAMP1", "VAMP2", "VAMPE", "logdet"}
        ``f`` is ``sigma`` for VAMP-1, ``sigma^2`` for VAMP-2 and VAMP-E, and ``-log(1 - sigma^2 / 1.001)``
        for the log-determinant, which has the same optimum but rewards slow processes in proportion.
    dim : int, optional
        Use only this many singular values, not counting the constant function's.
    weights : array of shape (pairs,), optional
    crispness : float
        Adds this multiple of the mean log-determinant of ``C00`` and ``Ctt``. A score cannot tell crisp states
        from mixtures of them, or an idle state from an empty one; this term can.
    ridge : float, or array of shape (outputs, outputs)
        Added to ``C00`` and ``Ctt``. A number goes on their diagonals, and discounts a state of population ``p`` by
        about ``p / (p + ridge)``, and a blurred state by more.
    """
    if method not in _TERMS:
        raise ValueError(f"Unknown score {method!r}; choose one of {', '.join(SCORE_METHODS)}.")
    if x.ndim != 2 or x.shape != y.shape:
        raise ValueError(f"Expected two (pairs, outputs) tensors of one shape, got {x.shape} and {y.shape}.")
    shares = np.ones(len(x)) if weights is None else np.asarray(weights, dtype=np.float64)
    score: Tensor = _Score.apply(x, y, shares, Objective(method, dim, crispness, ridge))
    return score

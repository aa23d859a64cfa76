"""From slow coordinates to states, and to the pairs that matter most for them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy.linalg import eigh, polar, qr
from torch import Tensor, nn

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.frames import spans
from vampnet_plugin.kinetics.koopman import RESOLVED
from vampnet_plugin.training.batches import PairSet, joint_moments
from vampnet_plugin.training.scores import LOGDET_MARGIN, singular_functions

ROTATIONS, CUT_STARTS = 10, 12
LOST_SHARE = 0.1  # of a coordinate's variance; even a Gaussian one that is cut in two keeps 2 / pi
MOMENT_PAIRS = 100_000
RIDGE = 1e-6
UNIT_RIDGE = 1e-3  # a layer with huge weights would magnify each later step
SUB_BASIN_INPUTS = 128
SUB_BASIN_RIDGE = 0.03  # the few frames of one state correlate by chance along faint combinations of inputs


def pair_importance(coordinates: Callable[[Tensor], Tensor], pairs: PairSet, dim: int | None) -> Array:
    """How much each pair matters to the score of ``coordinates``.

    Equal shares go to all pairs alike, to rare states (large singular functions), to transitions (large
    prediction errors) and to near misses of the slowest transition. A slow timescale rests on a few transitions,
    which uniform batches miss; without the near misses, fitting those would turn others into false ones.
    """
    x, y = pairs.apply(coordinates)
    stride = 1 + len(pairs) // MOMENT_PAIRS
    mean, covariance = joint_moments(x[::stride], y[::stride], pairs.weights[::stride])
    if not np.isfinite(covariance).all():
        return np.ones(len(pairs))
    values, left, right = (torch.from_numpy(a).float() for a in singular_functions(covariance, dim, RIDGE))
    mean_0, mean_t = torch.from_numpy(mean).float().chunk(2)
    x, y = left.T @ x.sub_(mean_0).T, right.T @ y.sub_(mean_t).T
    surprise = (1 / (1 + LOGDET_MARGIN - values**2)) @ y.addcmul(x, values[:, None], value=-1).square_()
    nearness = (y[0] - x[0]).abs_()
    rarity = values @ x.square_().addcmul_(y, y)
    importance, shares = np.ones(len(pairs)), pairs.weights / pairs.weights.sum()
    for term in (surprise.numpy(), nearness.numpy(), rarity.numpy()):
        importance += term / max(shares @ term, 1e-12)
    return importance


def slowest_combinations(basis: nn.Module, pairs: PairSet, n_outputs: int, ridge: float) -> tuple[nn.Linear, Array]:
    """The last layer that gives the slowest linear combinations of ``basis``, and their singular values.

    A process too faint for a batch's gradient still stands out in the covariances of all the pairs.
    """
    roots = np.sqrt(pairs.weights / pairs.weights.sum()).astype(np.float32)
    centre = np.tile(pairs.thinned(256).apply(basis)[0].mean(0).numpy(), 2)
    mean, second = np.zeros(len(centre)), np.zeros((len(centre),) * 2)
    for rows in spans(len(pairs), 2048):
        joint = torch.cat([end.T for end in pairs[rows].apply(basis)]).numpy()
        joint -= centre[:, None]
        joint *= roots[rows]
        mean += joint @ roots[rows]
        second += joint @ joint.T
    values, left, _ = singular_functions(second - np.outer(mean, mean), n_outputs, ridge, ridge / 100)
    return _linear(left.T, -(mean + centre)[: len(left)] @ left).to(pairs.inputs.device), values


def _linear(weight: Array, bias: Array) -> nn.Linear:
    layer = nn.Linear(weight.shape[1], len(bias))
    layer.load_state_dict({"weight": torch.from_numpy(weight), "bias": torch.from_numpy(bias)})
    return layer


def _indicators(coordinates: Array, weights: Array, n_states: int, n_starts: int = 1) -> Array:
    """One-hot states from mean-free, uncorrelated slow coordinates of unit variance.

    ``(1, coordinates)`` is rotated onto the axes, as in Yu and Shi's spectral clustering (ICCV 2003): distinct
    metastable states point in orthogonal directions, however rare they are. Unlike PCCA+ this needs neither detailed
    balance nor connected counts. Of several starts, the one wins whose states explain the coordinates best.
    """
    padded = np.pad(coordinates, ((0, 0), (1, n_states - 1 - coordinates.shape[1])))
    padded[:, 0] = 1
    directions = padded / np.linalg.norm(padded, axis=1, keepdims=True)
    outcomes = []
    for first in np.linspace(0, len(padded) - 1, n_starts).astype(int):
        nudged = directions.T * np.where(np.arange(len(padded)) == first, 2, 1)  # makes it the first pivot
        rotation = polar(directions[qr(nudged, mode="r", pivoting=True)[1][:n_states]].T)[0]
        labels = np.full(len(padded), -1)
        for _ in range(ROTATIONS):
            before, labels = labels, (directions @ rotation).argmax(axis=1)
            if np.array_equal(labels, before):
                break
            members = np.eye(n_states).take(labels, axis=0) * weights[:, None]
            means = padded.T @ members / np.sqrt(members.sum(axis=0) + 1e-12)
            rotation = polar(means)[0]
        outcomes.append((np.square(means).sum(), rotation))
    rotation = max(outcomes, key=lambda outcome: outcome[0])[1]
    return np.asarray(np.eye(n_states)[(directions @ rotation).argmax(axis=1)])


def cut_states(coordinates: Array, weights: Array, n_states: int, n_slow: int) -> Array:
    """As :func:`_indicators`, with further starts only if the first loses one of the leading ``n_slow`` coordinates.

    That happens when it spends a state on a few frames between two others.
    """
    states = _indicators(coordinates, weights, n_states)
    means = (coordinates[:, :n_slow].T * weights) @ states / np.sqrt(weights @ states + 1e-12)
    is_lost = np.linalg.eigvalsh(means @ means.T)[0] < LOST_SHARE
    return _indicators(coordinates, weights, n_states, CUT_STARTS) if is_lost else states


def _sub_basins(states: Array, now: Array, later: Array, weights: Array, n_coordinates: int) -> Array:
    """The slowest combinations of the inputs within the one-hot ``states``, given the inputs one frame ``later``.

    A state's correlations count by its population, or the chance ones among a rare state's few frames would win.
    """
    populations = weights @ states + 1e-12
    averaging = states * weights[:, None] / populations
    # The means are laid out column by column, like the inputs: subtracting across layouts is several times slower.
    now, later = (values - (values.T @ averaging @ states.T).T for values in (now, later))
    lagged = (now.T * weights * (states @ populations)) @ later
    instant = (now.T * weights) @ now + SUB_BASIN_RIDGE * np.eye(now.shape[1])
    coordinates = now @ eigh(lagged + lagged.T, instant)[1][:, ::-1][:, :n_coordinates]
    return np.asarray(coordinates / np.sqrt(weights @ coordinates**2 + RIDGE))


def _layer_for(logits: Array, units: Array, weights: Array) -> nn.Linear:
    """The least-squares fit of ``logits`` by the hidden ``units``."""
    mean = weights @ units
    weighted = (units - mean).T * weights
    fit = np.linalg.solve(weighted @ (units - mean) + UNIT_RIDGE * np.eye(len(mean)), weighted @ logits)
    return _linear(fit.T, weights @ logits - mean @ fit)


def state_layer(body: nn.Module, head: nn.Linear, pairs: PairSet, n_states: int, sharpness: float) -> nn.Linear:
    """A last layer for ``body`` whose logits are the states of the slowest processes among ``head``'s outputs.

    What decays within the lag is mostly chance, and would cut a state into speckles. Spare states go to sub-basins.
    """
    ends, weights = pairs.apply(body), pairs.weights / pairs.weights.sum()
    x, y = ((head.weight.detach().cpu() @ end.T).T for end in ends)
    mean, covariance = joint_moments(x, y, weights)
    values, left, _ = singular_functions(covariance, n_states - 1, RIDGE)
    n_slow = max(1, int((values > RESOLVED).sum()))
    coordinates, units = (x.numpy() - mean[: len(left)]) @ left[:, :n_slow], ends[0].double().numpy()
    states = cut_states(coordinates, weights, n_slow + 1, n_slow)
    if n_spare := n_states - states.shape[1]:
        stride = -(-pairs.inputs.n_features // SUB_BASIN_INPUTS)
        now, later = (
            end.double().numpy() for end in replace(pairs, offset=1).apply(lambda frames: frames[:, ::stride])
        )
        coordinates = np.hstack([coordinates, _sub_basins(states, now, later, weights, n_spare)])
        states = cut_states(coordinates, weights, n_states, n_slow)
    # The coordinates are orthonormal, so this is the states' least-squares fit. Sharp edges would freeze accidents.
    logits = weights @ states + coordinates @ ((coordinates.T * weights) @ states)
    return _layer_for(sharpness * logits, units, weights).to(pairs.inputs.device)


def linear_state_layer(body: nn.Module, pairs: PairSet, slow: Array, n_states: int, sharpness: float) -> nn.Linear:
    """A last layer for ``body`` whose logits are the states cut from ``slow``, the linear coordinates of ``pairs``.

    Nothing random enters the cut, so all seeds start from the same states.
    """
    weights = pairs.weights / pairs.weights.sum()
    slow = slow - weights @ slow
    variances, axes = np.linalg.eigh((slow.T * weights) @ slow)
    states = _indicators(slow @ (axes / np.sqrt(np.abs(variances) + RIDGE)), weights, n_states, CUT_STARTS)
    units = pairs.inputs.apply(body, pairs.starts).double().numpy()
    return _layer_for(sharpness * states, units, weights).to(pairs.inputs.device)

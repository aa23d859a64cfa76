"""From slow coordinates to states, and to the pairs that matter most for them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy.linalg import eigh
from torch import Tensor, nn

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.frames import spans
from vampnet_plugin.kinetics.estimation.koopman import RESOLVED
from vampnet_plugin.training.batches import PairSet, joint_moments
from vampnet_plugin.training.cutting import cut_states
from vampnet_plugin.training.scores import LOGDET_MARGIN, singular_functions

CUT_PAIRS_PER_STATE = 100  # drawn by importance, so few hold each state many times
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
        joint = pairs[rows].stacked(basis).numpy()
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


def layer_for(logits: Array, units: Array, weights: Array) -> nn.Linear:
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
    every = max(1, len(pairs) // (CUT_PAIRS_PER_STATE * n_states))
    states = cut_states(coordinates, weights, n_slow + 1, every)
    if n_spare := n_states - states.shape[1]:
        stride = -(-pairs.inputs.n_features // SUB_BASIN_INPUTS)
        now, later = (
            end.double().numpy() for end in replace(pairs, offset=1).apply(lambda frames: frames[:, ::stride])
        )
        coordinates = np.hstack([coordinates, _sub_basins(states, now, later, weights, n_spare)])
        states = cut_states(coordinates, weights, n_states, every)
    # The coordinates are orthonormal, so this is the states' least-squares fit. Sharp edges would freeze accidents.
    logits = weights @ states + coordinates @ ((coordinates.T * weights) @ states)
    return layer_for(sharpness * logits, units, weights).to(pairs.inputs.device)


def linear_state_layer(body: nn.Module, pairs: PairSet, slow: Array, n_states: int, sharpness: float) -> nn.Linear:
    """A last layer for ``body`` whose logits are the states cut from ``slow``, the linear coordinates of ``pairs``.

    Nothing random enters the cut, so all seeds start from the same states.
    """
    weights = pairs.weights / pairs.weights.sum()
    slow = slow - weights @ slow
    variances, axes = np.linalg.eigh((slow.T * weights) @ slow)
    states = cut_states(slow @ (axes / np.sqrt(np.abs(variances) + RIDGE)), weights, n_states)
    units = pairs.inputs.apply(body, pairs.starts).double().numpy()
    return layer_for(sharpness * states, units, weights).to(pairs.inputs.device)

"""Making one network of several. Their mean depends less on the accidents of training than any one of them."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import nn

from vampnet_plugin.support.arrays import Array
from vampnet_plugin.training import settings
from vampnet_plugin.training.batches import PairSet
from vampnet_plugin.training.lobes import Lobes, Mean
from vampnet_plugin.training.network import Network
from vampnet_plugin.training.torch_state import on_cpu_by_default


def averaged(first: Network, others: Sequence[Network], pool: PairSet) -> Network:
    """Return the mean of ``first`` and of those ``others`` that know all of its states.

    All must be networks of our own, with the same inputs. ``pool`` holds the pairs on which their states are matched.
    """
    sample, memberships = first.examples(pool, settings.MATCHING_PAIRS, np.random.default_rng(0))
    shares = sample.weights / sample.weights.sum()
    members = [_member(first, np.eye(first.n_states))]
    for network in others:
        theirs = network.at(pool.inputs.frames, sample.starts)
        translation = _translation(theirs, memberships, shares)
        unexplained = _variances(memberships - theirs @ translation, shares)
        if (unexplained < (1 - settings.LEAST_EXPLAINED) * _variances(memberships, shares)).all():
            members.append(_member(network, translation))
    if len(members) == 1:
        return first
    products = next(first.lobes.first.children())
    lobe = nn.Sequential(products, Mean(members))
    return replace(first, lobes=Lobes(lobe).eval(), order=np.arange(first.n_states))


def _variances(values: Array, shares: Array) -> Array:
    return np.asarray(shares @ (values - shares @ values) ** 2)


def closest_combinations(theirs: Array, ours: Array, weights: Array) -> Array:
    """Return the combinations of their memberships that come closest to ours, by weighted least squares."""
    weighted = theirs.T * weights
    return np.asarray(np.linalg.lstsq(weighted @ theirs, weighted @ ours, rcond=settings.EPSILON)[0])


def _translation(theirs: Array, ours: Array, shares: Array) -> Array:
    """Return how each of their states is shared among ours. No share is negative, so memberships stay memberships."""
    positive = closest_combinations(theirs, ours, shares).clip(min=settings.TINY)
    return np.asarray(positive / positive.sum(axis=1, keepdims=True))


def _member(network: Network, translation: Array) -> nn.Sequential:
    """Return the layers of ``network`` that follow the products of features, and then one that translates."""
    _, *layers = copy.deepcopy(network.lobes.first).children()
    weight = torch.from_numpy((network.states @ translation).T.astype(np.float32, order="C"))
    with on_cpu_by_default():
        last = nn.Linear(weight.shape[1], weight.shape[0], bias=False, device="meta")
    last.load_state_dict({"weight": weight}, assign=True)
    return nn.Sequential(*layers, last.to(next(network.lobes.parameters()).device))

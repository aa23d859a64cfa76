import copy
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

from vampnet_plugin.training.conditioning import ConditionedLinear
from vampnet_plugin.training.forward import evaluator
from vampnet_plugin.training.gradients import gradient_of
from vampnet_plugin.training.lobes import Lobes, perceptron
from vampnet_plugin.training.loop import Adam, Schedule
from vampnet_plugin.training.scores import SCORE_METHODS, Objective, loss_slope, vamp_score

OBJECTIVE = Objective("logdet", 2, 0.02, 0.01)


def example(n_columns, activation=nn.SiLU, hidden=(9, 8)):
    torch.manual_seed(0)
    lobe, early = perceptron([7, *hidden, 4], activation), torch.randn(200, 7)
    if n_columns:
        columns, noise = torch.arange(7)[-n_columns:], torch.rand(7)
        slow = torch.zeros(7, 2).index_copy(0, columns, torch.randn(n_columns, 2))
        lobe[0] = ConditionedLinear(9, slow, noise + 1, noise, columns, early[:, columns].T.cov(), True)
    frames, weights = torch.cat([early, early + torch.randn(200, 7)]), np.random.default_rng(0).random(200)
    return Lobes(lobe), frames, weights


def loss(lobes, frames, weights):
    return -vamp_score(*lobes(frames).chunk(2), *OBJECTIVE[:2], weights, *OBJECTIVE[2:])


@pytest.mark.parametrize("has_softmax", [True, False])
@pytest.mark.parametrize(
    ("n_columns", "activation", "hidden"),
    [(0, nn.SiLU, ()), (0, nn.SiLU, (9, 8)), (4, nn.SiLU, (9,)), (7, nn.SiLU, (9, 8, 8)), (7, nn.Tanh, (9, 8))],
)
def test_gradients_equal_autograds(n_columns, activation, hidden, has_softmax):
    lobes, frames, weights = example(n_columns, activation, hidden)
    lobes.first = lobes.first if has_softmax else lobes.first[:-1]
    expected = torch.autograd.grad(loss(lobes, frames, weights), list(lobes.parameters()))
    with torch.set_grad_enabled(activation is not nn.SiLU):
        found = gradient_of(lobes)(frames, partial(loss_slope, OBJECTIVE, weights))
    torch.testing.assert_close(found, torch.cat([each.flatten() for each in expected]), atol=1e-5, rtol=1e-3)


@pytest.mark.parametrize("method", SCORE_METHODS)
@pytest.mark.parametrize("seed", range(5))
def test_the_slope_from_inverses_equals_that_from_singular_values(method, seed):
    rng = np.random.default_rng(seed)
    n, weights = rng.integers(2, 9), rng.random(300)
    ridge = 10 ** rng.uniform(-6, -1) * (np.cov(rng.normal(size=(n, 20))) if seed % 2 else 1)
    objective = Objective(method, None, rng.choice([0, 0.02]), ridge)
    logits = torch.from_numpy(np.tile(3 * rng.normal(size=(n, 300)), 2) + rng.normal(size=(n, 600))).float()
    logits.requires_grad_()
    outputs = logits.softmax(0)
    score = vamp_score(*outputs.T.chunk(2), method, None, weights, *objective[2:])
    expected = torch.autograd.grad(-score, logits, retain_graph=True)
    found = torch.autograd.grad(outputs, logits, loss_slope(objective, weights, outputs.detach()))
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=1e-3)


@pytest.mark.parametrize("value", [np.inf, np.nan, 2.0**60])
@pytest.mark.parametrize("method", ["VAMP2", "logdet"])
def test_diverged_outputs_have_no_slope(method, value):
    outputs = torch.tensor([value, -value]).repeat(3, 32)
    with np.errstate(all="ignore"):
        slope = loss_slope(Objective(method, None, 0.0, 1e-6), np.ones(32), outputs)
    assert slope.isnan().all()


@pytest.mark.parametrize("n_columns", [4, 7])
def test_dropped_inputs_have_no_effect(n_columns):
    layer, is_dropped = example(n_columns)[0].first[0], torch.tensor([True, False, False, False, True, False, False])
    expected = layer.weight() * ~is_dropped
    layer.drop(is_dropped)
    torch.testing.assert_close(layer.folded().weight, expected)


@pytest.mark.parametrize(("n_columns", "activation"), [(0, nn.ReLU), (4, nn.SiLU), (7, nn.Tanh)])
def test_the_evaluator_equals_the_modules(n_columns, activation):
    lobes, frames, _ = example(n_columns, activation)
    nested = nn.Sequential(lobes.first[:2], lobes.first[2:])
    with torch.no_grad():
        torch.testing.assert_close(evaluator(nested)(frames), lobes(frames))


def test_steps_equal_those_of_torchs_adam():
    ours, frames, weights = example(0)
    theirs = copy.deepcopy(ours)
    adam = Adam(ours, Schedule(0.01, 10, 1, 1, 1.0, None), {ours.first[0].weight: 0.1})
    reference = torch.optim.Adam(theirs.parameters(), 0.01)
    for _ in range(10):
        with adam.stepping():
            assert adam.step((frames, partial(loss_slope, OBJECTIVE, weights)), 0.01)
        reference.zero_grad()
        (loss(theirs, frames, weights) + 0.1 * theirs.first[0].weight.square().sum()).backward()
        reference.step()
    torch.testing.assert_close(ours(frames), theirs(frames), atol=1e-4, rtol=0)

import copy
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

from vampnet_plugin.training.conditioning import ConditionedLinear
from vampnet_plugin.training.gradients import gradient_of
from vampnet_plugin.training.lobes import Lobes, perceptron
from vampnet_plugin.training.loop import Adam, Schedule
from vampnet_plugin.training.scores import Objective, loss_slope, vamp_score

OBJECTIVE = Objective("logdet", 2, 0.02, 0.01)


def example(n_columns, activation=nn.SiLU):
    torch.manual_seed(0)
    lobe, early = perceptron([7, 9, 8, 4], activation), torch.randn(200, 7)
    if n_columns:
        columns, noise = torch.arange(7)[-n_columns:], torch.rand(7)
        lobe[0] = ConditionedLinear(9, torch.randn(7, 2), noise + 1, noise, columns, early[:, columns].T.cov(), True)
    frames, weights = torch.cat([early, early + torch.randn(200, 7)]), np.random.default_rng(0).random(200)
    return Lobes(lobe), frames, weights


def loss(lobes, frames, weights):
    return -vamp_score(*lobes(frames).chunk(2), *OBJECTIVE[:2], weights, *OBJECTIVE[2:])


@pytest.mark.parametrize(("n_columns", "activation"), [(0, nn.SiLU), (4, nn.SiLU), (7, nn.SiLU), (7, nn.Tanh)])
def test_gradients_equal_autograds(n_columns, activation):
    lobes, frames, weights = example(n_columns, activation)
    expected = torch.autograd.grad(loss(lobes, frames, weights), list(lobes.parameters()))
    found = gradient_of(lobes)(frames, partial(loss_slope, OBJECTIVE, weights))
    torch.testing.assert_close(found, torch.cat([each.flatten() for each in expected]), atol=1e-5, rtol=1e-3)


def test_steps_equal_those_of_torchs_adam():
    ours, frames, weights = example(0)
    theirs = copy.deepcopy(ours)
    adam = Adam(ours, Schedule(0.01, 10, 1, 1, 1.0, None), {ours.first[0].weight: 0.1})
    reference = torch.optim.Adam(theirs.parameters(), 0.01)
    for _ in range(10):
        assert adam.step((frames, partial(loss_slope, OBJECTIVE, weights)), 0.01)
        reference.zero_grad()
        (loss(theirs, frames, weights) + 0.1 * theirs.first[0].weight.square().sum()).backward()
        reference.step()
    torch.testing.assert_close(ours(frames), theirs(frames), atol=1e-4, rtol=0)

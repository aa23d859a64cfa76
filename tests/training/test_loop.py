import copy

import numpy as np
import pytest
import torch
from torch import nn

import vampnet_plugin as vp
from vampnet_plugin.training.history import History
from vampnet_plugin.training.lobes import Lobes, perceptron
from vampnet_plugin.training.loop import Descent, Schedule, run_stage
from vampnet_plugin.training.monitor import Check
from vampnet_plugin.training.objective import Objective

SCHEDULE = Schedule(0.01, max_steps=4, check_every=1, patience=10, cut=0.1)


def example():
    """A small network, and a function that gives the loss of any such network on fixed pairs."""
    torch.manual_seed(0)
    early, weights = torch.randn(200, 7), np.random.default_rng(0).random(200)
    frames = torch.cat([early, early + torch.randn(200, 7)])

    def loss(lobes):
        return -Objective("logdet")(*lobes(frames).chunk(2), weights)

    return Lobes(perceptron([7, 9, 8, 4], nn.SiLU)), loss


def test_steps_equal_those_of_torchs_optimiser():
    ours, loss = example()
    theirs = copy.deepcopy(ours)
    descent, reference = Descent(ours, lambda step: loss(ours), SCHEDULE), torch.optim.Adam(theirs.parameters(), 0.01)
    before = loss(ours).item()
    for step in range(10):
        assert descent.step(step, 0.01)
        reference.zero_grad()
        loss(theirs).backward()
        reference.step()
    assert loss(ours).item() < before - 0.1
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_a_step_that_is_not_finite_changes_nothing(value):
    lobes, loss = example()
    lobes.first[0].bias.data[0] = value
    before = copy.deepcopy(lobes.state_dict())
    assert not Descent(lobes, lambda step: loss(lobes), SCHEDULE).step(0, 0.01)
    torch.testing.assert_close(lobes.state_dict(), before, atol=0, rtol=0, equal_nan=True)


def test_a_step_that_fails_just_before_a_check_lowers_the_rate():
    (lobes, loss), history = example(), History()

    def failing_once(step):
        return loss(lobes) * (np.nan if step == 1 else 1)

    run_stage("train", lobes, failing_once, lambda _: Check(2, 2, 2, 2), SCHEDULE, history, False)
    assert history.recoveries == 1
    assert history.learning_rates[-1] == pytest.approx(0.001)


def test_training_recovers_from_a_diverging_step(chain, monkeypatch):
    step = Descent.step

    def sabotaged(self, number, rate):
        has_stepped = step(self, number, rate)
        if number == 25:
            self._weights[0].data.fill_(torch.nan)
        return has_stepped

    monkeypatch.setattr(Descent, "step", sabotaged)
    model = vp.VAMPNet(3, 1, seed=0).fit_fetch(chain.trajectories)
    assert model.history.recoveries >= 2
    np.testing.assert_allclose(model.timescales(), chain.timescales, rtol=0.1)


@pytest.mark.parametrize("stage", [0, 1], ids=["exploring", "training"])
def test_an_interrupt_leaves_the_best_model(chain, monkeypatch, tmp_path, stage):
    step, interrupts = Descent.step, iter([False] * stage + [True])

    def interrupting(self, number, rate):
        if number == 30 and next(interrupts):
            raise KeyboardInterrupt
        return step(self, number, rate)

    monkeypatch.setattr(Descent, "step", interrupting)
    estimator = vp.VAMPNet(3, 1, seed=0)
    with pytest.raises(KeyboardInterrupt):
        estimator.fit(chain.trajectories)
    estimator.fetch_model().save(tmp_path / "model")
    model = vp.load_model(tmp_path / "model")
    assert "interrupted" in model.warnings[0]
    np.testing.assert_allclose(model.timescales(), chain.timescales, rtol=0.2)

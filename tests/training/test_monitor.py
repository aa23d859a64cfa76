import numpy as np
import pytest
from torch import nn

import vampnet_plugin as vp
from benchmarks import known_truth as kt
from vampnet_plugin.fitting.problem import checked_problem
from vampnet_plugin.fitting.request import Request
from vampnet_plugin.training.lobes import Lobes
from vampnet_plugin.training.monitor import Monitor
from vampnet_plugin.training.objective import Objective
from vampnet_plugin.training.recipes import DEFAULT


class Ranked(nn.Module):
    """Gives each frame the state that is listed for the rank of its value."""

    def __init__(self, states):
        super().__init__()
        self.states = states

    def forward(self, frames):
        ranks = frames[:, 0].unique(return_inverse=True)[1]
        return nn.functional.one_hot(ranks.new_tensor(self.states)[ranks], 3).float()


@pytest.mark.parametrize(("train_share", "counts"), [(DEFAULT.train_share, True), (0.0, False)])
def test_the_training_share_keeps_a_state_that_the_held_out_pairs_never_visit(train_share, counts):
    chain = kt.chain([[0, 0.02, 0], [0.02, 0, 0.001], [0, 0.02, 0]])
    (states,) = kt.simulate(chain, 20_000, 1, np.random.default_rng(0))
    request = Request.of(vp.VAMPNet(3, 1))
    pairs = checked_problem(request, states[:, None] * 1.0).measured(request.plan()).pool
    held_out = pairs[(states[pairs.starts] < 2) & (states[pairs.starts + 1] < 2)]
    monitor = Monitor(pairs, held_out, Objective("VAMP2"), n_processes=2, train_share=train_share)

    apart = monitor(Lobes(Ranked([0, 1, 2])))
    merged = monitor(Lobes(Ranked([0, 1, 1])))

    rare_process = np.sort(np.linalg.eigvals(chain).real)[1] ** 2
    assert apart.validation == pytest.approx(merged.validation, abs=1e-3)
    assert apart.criterion - merged.criterion == pytest.approx(rare_process if counts else 0, abs=0.05)

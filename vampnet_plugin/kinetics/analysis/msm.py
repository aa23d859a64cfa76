"""A model's rate matrix as deeptime's Markov state model."""

from typing import Any

import numpy as np
from deeptime.markov.msm import MarkovStateModel
from deeptime.markov.tools.estimation import connected_sets

from vampnet_plugin.kinetics.model import SMALLEST_POPULATION, TINY, KineticModel, implied_timescales
from vampnet_plugin.kinetics.naming import UNNAMED
from vampnet_plugin.kinetics.rate_matrix import Passages
from vampnet_plugin.kinetics.wording import named_states
from vampnet_plugin.support.arrays import Array
from vampnet_plugin.support.exceptions import listing, warn

MAX_STATES = 60
SLOWEST_SHIFT = 0.1
OTHER_SHIFT = 0.25


class KoopmanMSM(MarkovStateModel):  # type: ignore[misc]
    """A deeptime Markov state model that follows from a VAMPnet's rate matrix.

    Attributes
    ----------
    koopman_timescales : those of the Koopman model, in frames
    timescale_shifts : ``timescales() / koopman_timescales - 1``
    states : the model's state for each of this MSM's; fewer than all if some are not connected
    per_frame : the same MSM at a lag of one frame
    """

    timestep_ps: float | None = None
    state_names = UNNAMED
    per_frame: MarkovStateModel | None = None
    _states: Array | None = None

    def __init__(
        self,
        transition_matrix: Array,
        stationary_distribution: Array | None,
        reversible: bool,
        lagtime: int,
        koopman_timescales: Array,
    ) -> None:
        super().__init__(transition_matrix, stationary_distribution, reversible=reversible, lagtime=lagtime)
        self.koopman_timescales = koopman_timescales
        moduli = np.sort(np.abs(np.linalg.eigvals(transition_matrix)))[-2::-1]
        with np.errstate(divide="ignore", invalid="ignore"):
            self.timescale_shifts = implied_timescales(moduli, lagtime) / koopman_timescales - 1

    @property
    def states(self) -> Array:
        """The model's state for each of this MSM's."""
        return np.arange(self.n_states) if self._states is None else self._states

    def mfpt(self, A: Any, B: Any) -> float:
        """Return the mean first-passage time from ``A`` to ``B`` in frames, as ``model.rates`` does.

        It includes the visits to ``B`` that are over within one lag, which the transition matrix alone would miss.
        """
        return float(super().mfpt(A, B) if self.per_frame is None else self.per_frame.mfpt(A, B))


def _connected_states(passages: Passages) -> Array:
    """Return the most visited set of states that all reach each other, and warn of the states outside it."""
    frames = passages.frames
    n = len(frames)
    states = np.sort(max(connected_sets(passages.counts), key=lambda each: frames[each].sum() * (len(each) > 1)))
    if len(states) < 2:
        raise ValueError(
            "No two states exchange in both directions in this data, so there is no MSM. Simulate the way back, "
            "or use more states."
        )
    if len(left_out := np.setdiff1d(np.arange(n), states)):
        share = frames[left_out].sum() / frames.sum()
        warn(
            f"The MSM leaves out {named_states(left_out)} ({share:.1%} of the frames), which the data does not "
            f"connect both ways with the rest. Its states are the model's {listing(states, n)}, renumbered from 0; "
            "msm.states lists them."
        )
    return np.asarray(states)


def _processes_within(model: KineticModel, states: Array) -> Array:
    """Return the processes that lie most within some of the states, one fewer than there are of those."""
    vectors = model.eigenvectors[:, 1:]
    within = (np.abs(vectors[states] - vectors[states].mean(axis=0)) ** 2).sum(axis=0)
    shares = within / (np.abs(vectors) ** 2).sum(axis=0).clip(TINY)
    return np.sort(np.argsort(-shares, kind="stable")[: len(states) - 1])


def to_msm(model: KineticModel, passages: Passages, reversible: bool) -> KoopmanMSM:
    """Return the MSM of ``model`` at its lag, over the states that ``passages`` connect.

    Unless it is to be ``reversible``, the MSM keeps any circulation that the passages show beyond chance.
    """
    if model.n_states > MAX_STATES:
        raise ValueError(
            f"to_msm handles up to {MAX_STATES} states, not {model.n_states}. Estimate an MSM from model.dtrajs(data)."
        )
    is_driven = not model.reversible and passages.circulate()
    if is_driven and reversible:
        warn("The dynamics circulate, which a reversible MSM cannot show. If they are driven, pass reversible=False.")
    is_balanced = reversible or not is_driven
    rates = model.with_rates(passages, is_balanced).rate_matrix
    assert rates is not None

    states = _connected_states(passages)
    step = rates[np.ix_(states, states)] * (1 - np.eye(len(states)))
    step += np.diag((1 - step.sum(axis=1)).clip(0))
    populations = model.populations[states].clip(SMALLEST_POPULATION)
    stationary = populations / populations.sum() if is_balanced else None
    processes = _processes_within(model, states)
    matrix = np.linalg.matrix_power(step, model.lagtime)
    msm = KoopmanMSM(matrix, stationary, is_balanced, model.lagtime, model.timescales()[processes])
    msm._states = states
    msm.per_frame = MarkovStateModel(step, stationary, reversible=is_balanced)

    limits = np.where(processes == 0, SLOWEST_SHIFT, OTHER_SHIFT)
    moved = np.flatnonzero(model.is_resolved[processes] & (np.abs(msm.timescale_shifts) > limits))
    if len(moved):
        changes = listing(f"timescale {index + 1} by {msm.timescale_shifts[index]:+.0%}" for index in moved)
        warn(f"The passages in the data do not allow all of the model's timescales. The MSM changes {changes}.")
    return msm

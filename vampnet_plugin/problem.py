"""The data of a fit, and what has been measured of it."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace

import numpy as np

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.checks import Standardisation
from vampnet_plugin.data.frames import Frames
from vampnet_plugin.data.trajectories import Trajectories
from vampnet_plugin.training import settings
from vampnet_plugin.training.batches import PairSet, pair_set
from vampnet_plugin.training.inputs import Inputs
from vampnet_plugin.training.measure.measurement import Measurement, measure
from vampnet_plugin.training.plan import Plan
from vampnet_plugin.training.torch_state import one_thread, seeded


def check_enough_pairs(n_pairs: int, n_states: int, what: str = "The data") -> None:
    """Refuse a number of states that so few pairs cannot determine."""
    needed = max(settings.MIN_PAIRS, settings.MIN_PAIRS_PER_STATE * n_states)
    if n_pairs < needed:
        raise ValueError(
            f"{what} has {n_pairs:,} time-lagged pair(s), and n_states={n_states} needs at least {needed}. Use fewer "
            "states, a shorter lag or more data, and check that arrays are shaped (frames, features)."
        )


@dataclass(frozen=True)
class Problem:
    """Data that has passed all checks. If it ``is_mixture`` of conditions, its pooled kinetics mean nothing."""

    data: Trajectories
    lagtime: int
    standardisation: Standardisation
    weights: Array | None
    validation: Trajectories | None = None
    validation_weights: Array | None = None
    is_mixture: bool = False
    _latest: dict[object, Measurement] = field(default_factory=dict, init=False, repr=False, compare=False)

    def at_lag(self, lagtime: int) -> "Problem":
        """Return the same data at another lag. The two share their latest measurement."""
        problem = replace(self, lagtime=lagtime)
        object.__setattr__(problem, "_latest", self._latest)
        return problem

    def threads(self, plan: Plan) -> AbstractContextManager[None]:
        """Compute on one thread inside the block if the network is small, since more threads would only slow it."""
        is_small = self.data.n_features <= settings.ONE_THREAD_FEATURES
        return one_thread() if is_small and not (plan.modules or plan.recipe.hidden_layers) else nullcontext()

    def measured(self, plan: Plan) -> Measurement:
        """Measure the data for ``plan``. The latest result is kept for further fits, such as those of an ensemble."""
        may_add = plan.recipe.selects_inputs
        may_drop = may_add and not plan.modules
        key = (self.lagtime, plan.n_states, plan.n_processes, may_add, may_drop, plan.device)
        if key not in self._latest:
            self._latest.clear()
            with self.threads(plan), seeded(0, plan.device):
                inputs = Inputs(Frames([*self.data, *(self.validation or [])]), *self.standardisation, plan.device)
                pairs = self.data.pairs(self.lagtime)
                pool = pair_set(inputs, pairs, self.weights, settings.POOL_PAIRS, np.random.default_rng(0))
                check_enough_pairs(len(pool), plan.n_states, "The data with a positive weight")
                self._latest[key] = measure(pool, pairs, plan.n_processes, may_add, may_drop)
        return self._latest[key]

    def validation_pairs(self, plan: Plan) -> PairSet | None:
        """Return the pairs of the user's validation data, if there is any. Its frames follow the training data's."""
        if self.validation is None:
            return None
        inputs, pairs = self.measured(plan).pool.inputs, self.validation.pairs(self.lagtime)
        held = pair_set(inputs, pairs, self.validation_weights, settings.VALIDATION_PAIRS, np.random.default_rng(0))
        check_enough_pairs(len(held), plan.n_states, "The validation data")
        return replace(held, starts=held.starts + sum(self.data.lengths))

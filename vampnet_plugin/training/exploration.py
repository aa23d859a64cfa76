"""The warm start: train a network with spare linear outputs, then turn its slowest processes into states."""

import copy
from dataclasses import replace

from torch import nn

from vampnet_plugin.training.batches import ImportanceSampler
from vampnet_plugin.training.conditioning import ConditionedLinear
from vampnet_plugin.training.lobes import Lobes
from vampnet_plugin.training.scores import EPSILON
from vampnet_plugin.training.scout import SOLVE_PAIRS, Scout
from vampnet_plugin.training.screening import Screening
from vampnet_plugin.training.trainer import IMITATION_FRAMES, Trainer
from vampnet_plugin.training.warm_start import slowest_combinations, state_layer

SPARE_OUTPUTS = 5
MIN_GAIN = 0.01
EXPLORE_PAIRS, STATE_PAIRS = 100_000, 8192
HEAD_RIDGE = 1e-2  # a head with huge weights would magnify each later step
EXPLORE_RATE = 2.0  # relative to the recipe's learning rate
HARMLESS_LOSS = 0.01
TRAIN_SHARE = 0.03  # just enough to judge a state that validation lacks; more would reward memorised frames


def explore(trainer: Trainer, lobe: nn.Sequential, screening: Screening | None, scout: Scout) -> ImportanceSampler:
    """Train ``lobe``'s hidden layers and set its last layer, the latter even when interrupted."""
    recipe = replace(trainer.recipe, train_share=min(trainer.recipe.train_share, TRAIN_SHARE))
    trainer = replace(trainer, recipe=recipe, ridge=EPSILON)  # nothing to outputs of unit variance, but a faster step
    body, n_processes = lobe[:-2], trainer.n_states - 1
    sample = trainer.train.affordable(SOLVE_PAIRS)
    head, _ = slowest_combinations(body.eval(), sample, trainer.n_states + SPARE_OUTPUTS, HEAD_RIDGE)
    explorer = nn.Sequential(body, head)
    schedule = trainer.schedule(max_cuts=0, min_gain=MIN_GAIN)
    schedule = replace(
        schedule,
        max_steps=min(schedule.max_steps, trainer.recipe.explore_steps),
        learning_rate=EXPLORE_RATE * schedule.learning_rate,
    )
    try:
        # VAMP-2, not the log-determinant, whose zeal for the slowest process drowns out the search for others.
        replace(trainer, train=trainer.train.affordable(EXPLORE_PAIRS)).optimise(
            "explore", Lobes(explorer), "VAMP2", None, schedule
        )
        if screening is not None and trainer.recipe.scout:
            teacher = scout.teacher(explorer, trainer.train, trainer.rng)
            if teacher is not None:
                # In a batch, chance among the spare outputs would outshine the faint find and take its gradient.
                head.weight.data[n_processes:] = head.bias.data[n_processes:] = 0
                lessons = trainer.sampler(teacher).draw(IMITATION_FRAMES, trainer.rng)
                trainer.imitate(explorer, lessons, lessons.inputs.apply(teacher, lessons.starts))
                # VAMP-1 has the steepest slope at a singular value that is still small.
                trainer.optimise("explore", Lobes(explorer), "VAMP1", n_processes, replace(schedule, patience=4))
    finally:
        sampler = trainer.sampler(explorer.eval(), n_processes)
        if screening is not None and screening.is_idle.any():
            _drop_idle_inputs(trainer, explorer, sampler, screening)
        lobe[-2] = state_layer(
            body.eval(), head, sampler.draw(STATE_PAIRS, trainer.rng), trainer.n_states, trainer.recipe.sharpness
        )
    return sampler


def _drop_idle_inputs(trainer: Trainer, explorer: nn.Module, sampler: ImportanceSampler, screening: Screening) -> None:
    """Cut off the inputs without memory unless validation misses them: they serve only to memorise frames."""
    lobes, monitor = Lobes(explorer), trainer.monitor(sampler, "VAMP2", trainer.n_states - 1)
    merit, weights = monitor(lobes).merit, copy.deepcopy(explorer.state_dict())
    for layer in explorer.modules():
        if isinstance(layer, ConditionedLinear):
            layer.drop(screening.is_idle.to(layer.bias.device))
    if monitor(lobes).merit < merit - HARMLESS_LOSS:
        explorer.load_state_dict(weights)

"""Training one network on one set of pairs."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from vampnet_plugin.arrays import Array
from vampnet_plugin.training.batches import ImportanceSampler, Inputs, NoisyInputs, PairSet
from vampnet_plugin.training.conditioning import ConditionedLinear
from vampnet_plugin.training.exploration import SPARE_OUTPUTS, explore
from vampnet_plugin.training.lobes import Lobes, UserLobe, perceptron
from vampnet_plugin.training.measurement import Measurement
from vampnet_plugin.training.network import Network
from vampnet_plugin.training.scores import Ridge
from vampnet_plugin.training.scout import Scout
from vampnet_plugin.training.state_ridge import state_ridge
from vampnet_plugin.training.trainer import IMITATION_FRAMES, Trainer
from vampnet_plugin.training.warm_start import layer_for, linear_state_layer

MAX_CUTS = 2  # of the learning rate, where no cool-down follows
MIN_GAIN, UNVALIDATED_MIN_GAIN = 0.005, 0.02  # small gains that no validation checks are mostly memorised
CUT_PAIRS, RIDGE_PAIRS = 20_000, 4096
WARM_RATE = 0.5  # relative to the recipe's learning rate


class Run:
    """Trains lobes. If that is interrupted, ``lobes`` holds the best ones so far, or None.

    They take standardised features or, if they are the user's, raw ones.
    """

    def __init__(
        self,
        trainer: Trainer,
        measurement: Measurement,
        scout: Scout,
        modules: Sequence[nn.Module],
        shared: bool,
        start: Network | None,
    ) -> None:
        self._scout, self._modules, self._shared, self._start = scout, modules, shared, start
        self._clean, self._measurement, self._inputs = trainer, measurement, trainer.train.inputs
        self._noise = trainer.recipe.noise * measurement.uncertainty
        self.lobes: Lobes | None = None

    def _trainer(self, inputs: Inputs, noise: Tensor) -> Trainer:
        """The trainer whose training pairs, but not its validation pairs, carry noise."""
        trainer = self._clean
        noisy = NoisyInputs(inputs, noise, trainer.rng) if trainer.recipe.noise else inputs
        validation = trainer.validation and replace(trainer.validation, inputs=inputs)
        return replace(trainer, train=replace(trainer.train, inputs=noisy), validation=validation)

    def train(self) -> None:
        """Train copies of the user's modules, or without any the recipe's own network."""
        if self._modules:
            self._train_users()
        else:
            self._train_own()

    def _first_lobe(self) -> nn.Module:
        assert self.lobes is not None
        lobe = self.lobes.eval().first
        # Our own lobe starts by computing the products, which the inputs already hold.
        return lobe[1:] if isinstance(lobe, nn.Sequential) else lobe

    def network(self) -> Network:
        """Return the trained lobes as a function of raw features, with their states in no particular order."""
        assert self.lobes is not None
        return Network(self.lobes.eval(), self._inputs.mean, self._inputs.scale, np.arange(self._clean.n_states))

    def first_memberships(self, n_frames: int) -> Array:
        """Return the trained first lobe's outputs for the first frames of the inputs, without noise."""
        return self._inputs.apply(self._first_lobe(), np.arange(n_frames)).numpy()

    def _train_own(self) -> None:
        inputs = self._clean.train.inputs
        trainer, lobe = self._trainer(inputs, self._noise), self._new_lobe()
        self.lobes = lobes = Lobes(lobe)
        try:
            sampler = self._start_warm(trainer, lobe) if trainer.recipe.warm_start else None
            if not self._shared:
                lobes.second = copy.deepcopy(lobe) if trainer.recipe.warm_start else self._new_lobe()
            self._refine(trainer, lobes, sampler)
        finally:
            for name, each in list(lobes.named_children()):
                layers = [
                    layer.folded() if isinstance(layer, ConditionedLinear) else layer for layer in each.children()
                ]
                setattr(lobes, name, nn.Sequential(copy.deepcopy(inputs.products), *layers))

    def _train_users(self) -> None:
        """Their warm start imitates a network of our own."""
        train, recipe = self._clean.train, self._clean.recipe
        inputs, n_features = train.inputs, train.inputs.frames.n_features
        self._inputs = raw = Inputs(inputs.frames, np.zeros(n_features), np.ones(n_features), inputs.device)
        sample = raw.take(train.thinned(64).starts)
        lobes = Lobes(*(UserLobe.fitting(module, sample, self._clean.n_states) for module in self._modules))
        lesson: tuple[PairSet, Tensor] | None = None
        if recipe.warm_start:
            teacher = self._new_lobe()
            sampler = self._start_warm(self._trainer(inputs, self._noise), teacher)
            pairs = sampler.draw(IMITATION_FRAMES, self._clean.rng)
            lesson = replace(pairs, inputs=raw), inputs.apply(teacher.eval(), pairs.starts)
        variances = np.divide(1, inputs.scale**2, out=np.zeros(n_features), where=inputs.scale > 0)
        trainer = self._trainer(raw, self._noise[:n_features] * torch.from_numpy(variances).float())
        self.lobes = lobes
        if lesson is not None:
            for lobe in lobes.children():
                trainer.imitate(lobe, *lesson)
        self._refine(trainer, lobes, None)

    def _new_lobe(self) -> nn.Sequential:
        train, recipe, n_states = self._clean.train, self._clean.recipe, self._clean.n_states
        measurement, hidden = self._measurement, recipe.hidden_layers or ()
        lobe = perceptron([train.inputs.n_features, *hidden, n_states], getattr(nn, recipe.activation), recipe.dropout)
        if recipe.is_conditioned:
            explores = recipe.explore_steps > 0
            covariance, slow = measurement.linear_model(train, n_states + SPARE_OUTPUTS if explores else n_states - 1)
            gains, columns = measurement.screening.gains, measurement.columns
            lobe[0] = ConditionedLinear(hidden[0], slow, gains, self._noise, columns, covariance, explores)
        return lobe.to(train.inputs.device)

    def _start_warm(self, trainer: Trainer, lobe: nn.Sequential) -> ImportanceSampler:
        """Give ``lobe`` its first states: those of a search, of exploring, or of the slowest linear coordinates."""
        recipe, measurement = trainer.recipe, self._measurement
        if self._start is not None:
            return _start_from(self._start, trainer, lobe)
        if recipe.explore_steps:
            return explore(trainer, lobe, measurement.screening if recipe.is_conditioned else None, self._scout)
        first, sample, clean = lobe[0], trainer.train.affordable(CUT_PAIRS), self._clean.train
        if isinstance(first, ConditionedLinear):
            slow = first.slow
        else:
            slow = measurement.linear_model(clean, trainer.n_states - 1)[1].to(clean.inputs.device)
        coordinates = clean.inputs.apply(lambda frames: frames @ slow, sample.starts).double().numpy()
        # The untrained units draw the boundaries only roughly; a sharp start would freeze their accidents.
        lobe[-2] = linear_state_layer(lobe[:-2].eval(), sample, coordinates, trainer.n_states, recipe.sharpness / 2)
        return trainer.sampler(lobe)

    def _refine(self, trainer: Trainer, lobes: Lobes, sampler: ImportanceSampler | None) -> None:
        recipe = trainer.recipe
        min_gain = UNVALIDATED_MIN_GAIN if trainer.validation is None else MIN_GAIN
        schedule = trainer.schedule(0 if recipe.cool_down else MAX_CUTS, min_gain)
        schedule = replace(schedule, cool_down=recipe.cool_down)
        if recipe.warm_start:
            schedule = replace(schedule, learning_rate=WARM_RATE * schedule.learning_rate)
        sampler = sampler or trainer.sampler(lobes.first, trainer.dim)
        trainer = replace(trainer, ridge=self._state_ridge(trainer, lobes, sampler))
        trainer.optimise("train", lobes, recipe.score_method, trainer.dim, schedule, sampler)

    def _state_ridge(self, trainer: Trainer, lobes: Lobes, sampler: ImportanceSampler) -> Ridge:
        if not trainer.recipe.warm_start:  # there are no states yet
            return trainer.recipe.state_ridge * self._measurement.visit
        pairs = replace(sampler.draw(RIDGE_PAIRS, np.random.default_rng(0)), inputs=self._inputs)
        return trainer.recipe.state_ridge * state_ridge(lobes.first, pairs, self._measurement)


def _start_from(start: Network, trainer: Trainer, lobe: nn.Sequential) -> ImportanceSampler:
    """Teach ``lobe`` the states of ``start``, with half of the lessons spread evenly over the states."""
    train = trainer.train
    memberships = start.at(train.inputs.frames, train.starts)
    states = memberships.argmax(axis=1)
    rarity = train.weights.sum() / start.n_states / np.bincount(states, train.weights)[states]
    lessons = ImportanceSampler(train, 1 + rarity).draw(IMITATION_FRAMES, trainer.rng)
    targets = memberships[np.searchsorted(train.starts, lessons.starts)]
    units = lessons.inputs.apply(lobe[:-2].eval(), lessons.starts).double().numpy()
    logits = trainer.recipe.sharpness / 2 * targets
    lobe[-2] = layer_for(logits, units, np.full(len(units), 1 / len(units))).to(train.inputs.device)
    trainer.imitate(lobe, lessons, torch.from_numpy(targets).float())
    return trainer.sampler(lobe)

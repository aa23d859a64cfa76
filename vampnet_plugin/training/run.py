"""One training run, from split data to trained lobes."""

import copy
from dataclasses import replace

from torch import Tensor, nn

from vampnet_plugin.training.batches import NARROW_FEATURES, ImportanceSampler, Inputs, PairSet
from vampnet_plugin.training.conditioning import ConditionedLinear, LayerShape
from vampnet_plugin.training.exploration import SPARE_OUTPUTS, explore
from vampnet_plugin.training.lobes import Lobes, constant_ratio_widths, perceptron
from vampnet_plugin.training.recipes import for_scarce_data
from vampnet_plugin.training.scores import singular_functions
from vampnet_plugin.training.screening import Screening, screen
from vampnet_plugin.training.trainer import IMITATION_FRAMES, Trainer
from vampnet_plugin.training.validation import contradicted_processes, output_covariance

WIDTH = 32
MAX_CUTS, MIN_GAIN = 2, 0.005
BATCH_LIMITS = ((16_384, 96), (2048, 256))  # from so many features on, a batch has at most so many pairs
MAX_DECAY = 20.0
ABUNDANT_TRAIN_SHARE, ABUNDANT_DECAY = 10.0, 0.5  # relative to the recipe's
WHITENING_RIDGE = 0.1
SCARCE_RIDGE = 500.0  # divided by the pairs per feature
SCARCE, ABUNDANT = 50, 2000  # pairs per informative feature
WARM_RATE, POLISH_RATE = 0.5, 0.2  # relative to the recipe's learning rate
POLISH_STEPS, FEW_RELAXATIONS = 40, 200  # the latter: the length of the data in slowest timescales
DIAGNOSIS_PAIRS = 50_000


class Run:
    """Trains lobes. If that is interrupted, ``lobes`` holds the best ones so far, or None."""

    def __init__(self, trainer: Trainer) -> None:
        self.trainer = trainer
        self.lobes: Lobes | None = None
        self._screening: Screening | None = None
        self._pairs_per_feature = len(trainer.train) / trainer.train.inputs.n_features

    def train_own(self, shared: bool, everything: PairSet | None) -> None:
        """Train the recipe's own network. ``everything`` is the data before the split, if we made the split."""
        trainer, recipe = self.trainer, self.trainer.recipe
        lobe = self._new_lobe()
        self.lobes = lobes = Lobes(lobe)
        try:
            sampler = explore(trainer, lobe, self._screening) if recipe.warm_start else None
            if not shared:
                lobes.second = copy.deepcopy(lobe) if recipe.warm_start else self._new_lobe()
            if recipe.conditioning and self._pairs_per_feature >= ABUNDANT:
                self._trust_training(lobes)
            self._refine(lobes, sampler)
            if recipe.polish and everything is not None and self._needs_polish(lobes):
                self._polish(lobes, everything)
        finally:
            for name, each in list(lobes.named_children()):
                layers = [
                    layer.folded() if isinstance(layer, ConditionedLinear) else layer for layer in each.children()
                ]
                setattr(lobes, name, nn.Sequential(copy.deepcopy(trainer.train.inputs.products), *layers))

    def train_users(self, lobes: Lobes, raw: Inputs) -> None:
        """Train the user's lobes on unstandardised frames. Their warm start imitates a network of our own."""
        trainer = self.trainer
        lesson: tuple[PairSet, Tensor] | None = None
        if trainer.recipe.warm_start:
            teacher = self._new_lobe()
            pairs = explore(trainer, teacher, self._screening).draw(IMITATION_FRAMES, trainer.rng)
            lesson = replace(pairs, inputs=raw), pairs.inputs.apply(teacher.eval(), pairs.starts)
        trainer.train = replace(trainer.train, inputs=raw)
        trainer.validation = trainer.validation and replace(trainer.validation, inputs=raw)
        self.lobes = lobes
        if lesson is not None:
            for lobe in lobes.children():
                trainer.imitate(lobe, *lesson)
        self._refine(lobes, None)

    def _new_lobe(self) -> nn.Sequential:
        trainer, recipe = self.trainer, self.trainer.recipe
        n_features, hidden = trainer.train.inputs.frames.n_features, recipe.hidden_layers
        if hidden is None and recipe.constant_ratio:
            hidden = tuple(constant_ratio_widths(n_features, trainer.n_states, recipe.depth))
        elif hidden is None:
            hidden = (max(WIDTH, 3 * trainer.n_states),) * (recipe.depth - 1)
        lobe = perceptron([n_features, *hidden, trainer.n_states], getattr(nn, recipe.activation), recipe.dropout)
        if recipe.conditioning and hidden:
            if self._screening is None:
                self._screening = screen(trainer.train)
                if self._screening.products.n_products:
                    trainer.train.inputs.append(self._screening.products)
            screening = self._screening
            limits = [size for width, size in BATCH_LIMITS if n_features >= width]
            trainer.recipe = recipe = replace(recipe, batch_size=min([recipe.batch_size, *limits]))
            self._pairs_per_feature = len(trainer.train) / max(1, int((~screening.is_idle[:n_features]).sum()))
            n_slow, ridge = trainer.n_states + SPARE_OUTPUTS, WHITENING_RIDGE
            if self._pairs_per_feature < SCARCE:
                trainer.recipe = for_scarce_data(recipe)
                # Spare slow coordinates and faint directions are mostly noise here.
                n_slow, ridge = trainer.n_states - 1, SCARCE_RIDGE / max(self._pairs_per_feature, SCARCE / 5)
            decay = min(MAX_DECAY, recipe.weight_decay * (SCARCE / self._pairs_per_feature) ** 2)
            shape = LayerShape(hidden[0], n_slow, ridge, decay)
            lobe[0] = ConditionedLinear(trainer.train, trainer.validation, screening.gains, shape)
        return lobe.to(trainer.train.inputs.device)

    def _refine(self, lobes: Lobes, sampler: ImportanceSampler | None) -> None:
        trainer = self.trainer
        schedule = trainer.schedule(MAX_CUTS, MIN_GAIN)
        if trainer.recipe.warm_start:
            schedule = replace(schedule, learning_rate=WARM_RATE * schedule.learning_rate)
        if trainer.recipe.epochs is None and trainer.train.inputs.n_features <= NARROW_FEATURES:
            schedule = replace(schedule, patience=schedule.patience + 1)  # steps are cheap here
        trainer.optimise("train", lobes, trainer.recipe.score_method, trainer.dim, schedule, sampler)
        if trainer.validation is not None:
            sample = trainer.train.affordable(DIAGNOSIS_PAIRS)
            trainer.history.overfitted = contradicted_processes(
                lobes, sample, trainer.validation, self._pairs_per_feature < SCARCE
            )

    def _trust_training(self, lobes: Lobes) -> None:
        """On abundant data, noise in the few held-out transitions misleads more than overfitting does.

        So training pairs get more say in the merit, and a mild decay keeps single transitions from being memorised.
        """
        recipe = self.trainer.recipe
        self.trainer.recipe = replace(recipe, train_share=min(1.0, ABUNDANT_TRAIN_SHARE * recipe.train_share))
        for layer in lobes.modules():
            if isinstance(layer, ConditionedLinear):
                layer.decay_rate = ABUNDANT_DECAY * recipe.weight_decay

    def _needs_polish(self, lobes: Lobes) -> bool:
        """Training without validation is safe only on abundant data, and useful only for a process seldom seen."""
        if self._pairs_per_feature < ABUNDANT:
            return False
        train = self.trainer.train
        slowest = singular_functions(output_covariance(lobes, train.affordable(DIAGNOSIS_PAIRS)), 1).values[0]
        return bool((1 - slowest) * len(train) / train.offset < FEW_RELAXATIONS)

    def _polish(self, lobes: Lobes, everything: PairSet) -> None:
        """A timescale that rests on ten transitions is off by a tenth if one held-out frame is misassigned."""
        trainer = replace(self.trainer, train=everything, validation=None)
        history, recipe = trainer.history, trainer.recipe
        outcome = history.best, history.converged
        schedule = replace(
            trainer.schedule(0, 0.0), learning_rate=POLISH_RATE * recipe.learning_rate, max_steps=POLISH_STEPS
        )
        trainer.optimise("polish", lobes, recipe.score_method, trainer.dim, schedule)
        history.best, history.converged = outcome

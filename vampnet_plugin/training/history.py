"""The record of a training run."""

import math
from dataclasses import dataclass, field


@dataclass
class History:
    """One entry per check in each list. Scores are VAMP-2 of the model's processes, whatever was optimised.

    Attributes
    ----------
    steps : list of int
        The optimiser's steps so far.
    stages : list of str
        The stage that the check belongs to: "explore", "imitate" or "train".
    train_scores : list of float
        The score on training pairs, with the noise of training on their inputs.
    validation_scores : list of float
        The score on held-out pairs, without noise. It is NaN if nothing is held out.
    completed_scores : list of float
        The validation score, in which training pairs stand in for the states that validation never visits.
    learning_rates : list of float
        The rate that led up to the check.
    best : int
        The index of the check whose weights were kept.
    converged : bool
        False if the step limit or an interrupt ended a run that was still improving.
    overfitted : list of pairs of float
        For each process that held-out data contradicts, its autocorrelation on the training and the held-out data.
    recoveries : int
        How often training went back to its best weights after diverging.
    cross_validated_score : float or None
        The mean score of the networks that were each trained without one fold, on those folds.
    """

    steps: list[int] = field(default_factory=list)
    stages: list[str] = field(default_factory=list)
    train_scores: list[float] = field(default_factory=list)
    validation_scores: list[float] = field(default_factory=list)
    completed_scores: list[float] = field(default_factory=list)
    learning_rates: list[float] = field(default_factory=list)
    best: int = 0
    converged: bool = True
    overfitted: list[list[float]] = field(default_factory=list)
    recoveries: int = 0
    cross_validated_score: float | None = None

    @property
    def train_score(self) -> float:
        """The training score of the weights that were kept."""
        return self.train_scores[self.best]

    @property
    def validation_score(self) -> float:
        """The held-out score of the weights that were kept or, if they trained on all data, that of the folds."""
        return self._or_cross_validated(self.validation_scores[self.best])

    @property
    def completed_score(self) -> float:
        """The completed validation score of the weights that were kept; it can be compared between splits."""
        return self._or_cross_validated(self.completed_scores[self.best])

    def _or_cross_validated(self, score: float) -> float:
        return (self.cross_validated_score or score) if math.isnan(score) else score

    def record(
        self, step: int, stage: str, train: float, validation: float, completed: float, learning_rate: float
    ) -> None:
        """Add a check."""
        self.steps.append(step)
        self.stages.append(stage)
        self.train_scores.append(train)
        self.validation_scores.append(validation)
        self.completed_scores.append(completed)
        self.learning_rates.append(learning_rate)

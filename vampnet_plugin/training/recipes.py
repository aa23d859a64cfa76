"""Training recipes: the default, plain VAMP-2 from a random start, and the paper's."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

from torch import nn

from vampnet_plugin.exceptions import listing, whole_number
from vampnet_plugin.training.lobes import constant_ratio_widths
from vampnet_plugin.training.scores import SCORE_METHODS

WIDTH, SMALLEST_BATCH = 32, 16
HEAVY_NOISE = 0.25  # its variance on a standardised input
BATCH_LIMITS = ((16_384, 96), (2048, 256))  # from so many features on, a batch has at most so many pairs
_FLOAT_OPTIONS = ("noise", "state_ridge", "learning_rate", "validation_fraction")
_RANGES: tuple[tuple[tuple[str, ...], Callable[[float], bool], str], ...] = (
    (
        ("noise", "state_ridge", "l2_hidden", "l2_output", "crispness", "explore_steps", "sharpness", "cool_down"),
        lambda value: 0 <= value < math.inf,
        "zero or a positive number",
    ),
    (("learning_rate",), lambda rate: 0 < rate < math.inf, "a positive number"),
    (("validation_fraction",), lambda share: 0 <= share <= 0.5, "between 0 and 0.5"),
    (("vamp1_fraction", "train_share"), lambda share: 0 <= share <= 1, "between 0 and 1"),
    (("cut",), lambda factor: 0 < factor <= 1, "above 0 and at most 1"),
    (("dropout",), lambda rate: 0 <= rate < 1, "rates of at least 0 and below 1"),
)


@dataclass(frozen=True)
class Recipe:
    """Everything about training that does not depend on the data. The defaults are the default recipe.

    Attributes
    ----------
    hidden_layers : the hidden widths; None derives them from ``depth`` and ``constant_ratio``
    depth : the number of layers, the output layer included
    constant_ratio : the paper's shrinking widths instead of equal ones
    activation : "SiLU" or "ReLU"
    dropout : the rates of the first hidden layers
    l2_hidden, l2_output : factors of the squared weights in the loss
    score_method : the objective: "logdet", "VAMP1", "VAMP2" or "VAMPE"
    vamp1_fraction : the opening share of the steps that optimises VAMP-1 instead
    crispness : the weight of a term that, among equally good states, favours crisp and populated ones
    warm_start : first train a network with spare outputs, and start from the states that it finds
    explore_steps : the most steps that this network takes; with none, the states are cut from linear coordinates
    sharpness : at the warm start, the lead of a state's logit over the others at that state's centre
    conditioning : learn the first layer in whitened and slow linear coordinates
    scout : when the warm start finds too few processes, search a wide fixed basis for more
    importance_sampling : draw rare states and transitions more often, and weight them back
    split : hold out "blocks" (whole trajectories where they are short) or "shuffled" pairs
    validation_fraction : the share held out unless validation data is given
    train_share : the share of training covariances in the merit by which weights are kept
    epochs : train this many epochs with one check each; None trains until converged or ``max_steps``
    patience, cut : after this many checks without gain, multiply the learning rate by ``cut``
    noise : the variance of the noise on the inputs in training, in units of their measured uncertainty
    state_ridge : the objective discounts each state by the population of at most this many typical visits
    cool_down : once the score stalls, the learning rate falls to zero over this many steps, or more under noise
    step_limit : ends ``epochs`` early; the estimator's ``max_steps`` sets it
    weight_decay, polish, cap_merit : accepted, and without effect
    """

    hidden_layers: tuple[int, ...] | None = None
    depth: int = 3
    constant_ratio: bool = False
    activation: Literal["SiLU", "ReLU"] = "SiLU"
    dropout: tuple[float, ...] = ()
    l2_hidden: float = 0.0
    l2_output: float = 0.0
    score_method: str = "logdet"
    vamp1_fraction: float = 0.0
    crispness: float = 0.02
    warm_start: bool = True
    explore_steps: int = 600
    sharpness: float = 6.0
    conditioning: bool = True
    weight_decay: float = 6.0
    scout: bool = True
    polish: bool = True
    importance_sampling: bool = True
    split: Literal["blocks", "shuffled"] = "blocks"
    validation_fraction: float = 0.1
    train_share: float = 0.3
    cap_merit: bool = False
    batch_size: int = 512
    learning_rate: float = 0.01
    epochs: int | None = None
    max_steps: int = 3000
    patience: int = 2
    cut: float = 0.3
    noise: float = 2.0
    state_ridge: float = 2.5
    cool_down: int = 75
    step_limit: int | None = None

    def __post_init__(self) -> None:
        for names, is_valid, expected in _RANGES:
            for name in names:
                given = getattr(self, name)
                values = given if name == "dropout" and isinstance(given, Sequence) else [given]
                if not all(isinstance(value, numbers.Real) and is_valid(float(value)) for value in values):
                    raise ValueError(f"{name} must be {expected}, got {given!r}.")
        if self.split not in ("blocks", "shuffled"):
            raise ValueError(f"split must be 'blocks' or 'shuffled', got {self.split!r}.")
        if not hasattr(nn, str(self.activation)):
            raise ValueError(f"activation must name one of torch's, such as 'SiLU' or 'ReLU', got {self.activation!r}.")

    @property
    def is_conditioned(self) -> bool:
        """Whether there is a first hidden layer to condition."""
        return self.conditioning and (self.depth > 1 if self.hidden_layers is None else bool(self.hidden_layers))


def adjusted(recipe: Recipe, options: dict[str, Any]) -> Recipe:
    """``recipe`` with the user's options in place, all checked."""
    values = asdict(recipe) | options
    if "hidden_layers" in options and "depth" in options and len(options["hidden_layers"]) + 1 != options["depth"]:
        raise ValueError("depth contradicts hidden_layers; give only one of them.")
    if values["hidden_layers"] is not None:
        if isinstance(values["hidden_layers"], int | str):
            raise TypeError(f"hidden_layers is a list of widths such as [32, 32], got {values['hidden_layers']!r}.")
        values["hidden_layers"] = tuple(whole_number("Each hidden width", width) for width in values["hidden_layers"])
    for name, minimum in (
        ("depth", 1),
        ("batch_size", SMALLEST_BATCH),
        ("max_steps", 1),
        ("epochs", 1),
        ("patience", 1),
    ):
        values[name] = None if values[name] is None and name == "epochs" else whole_number(name, values[name], minimum)
    if "max_steps" in options and values["epochs"] is not None:
        values["step_limit"] = values["max_steps"]
    checked = Recipe(**values)
    values |= {name: float(getattr(checked, name)) for name in _FLOAT_OPTIONS}
    methods = {method.lower(): method for method in SCORE_METHODS}
    if (method := str(values["score_method"]).lower().replace("-", "")) not in methods:
        raise ValueError(f"score_method must be one of {listing(SCORE_METHODS)}, got {values['score_method']!r}.")
    values["score_method"] = methods[method]
    return Recipe(**values)


def settled(
    recipe: Recipe, n_features: int, n_states: int, uncertainty: float, is_scarce: bool
) -> tuple[Recipe, Recipe]:
    """``recipe`` for this data: for the reported network, and for those that judge it. Nothing changes it afterwards.

    Noise on the inputs, which follows their mean ``uncertainty``, stalls the score early and makes seeds disagree.
    To average it out, cooling takes up to twice as long.

    Where data is scarce even for a linear model, exploring would find only what single trajectories happen to do.
    A tenth of it would pick weights at random, and be missed, so heavy noise alone curbs overfitting, and the
    reported network's batches are doubled.
    """
    hidden = recipe.hidden_layers
    if hidden is None and recipe.constant_ratio:
        hidden = tuple(constant_ratio_widths(n_features, n_states, recipe.depth))
    elif hidden is None:
        hidden = (max(WIDTH, 3 * n_states),) * (recipe.depth - 1)
    limits = [size for width, size in BATCH_LIMITS if n_features >= width and recipe.conditioning]
    cool_down = int(recipe.cool_down * (1 + min(1, recipe.noise * uncertainty / HEAVY_NOISE)))
    recipe = replace(recipe, hidden_layers=hidden, batch_size=min([recipe.batch_size, *limits]), cool_down=cool_down)
    if not is_scarce:
        return recipe, recipe
    held_share = 0.0 if recipe.noise else recipe.validation_fraction
    judge = replace(recipe, explore_steps=0, validation_fraction=held_share)
    return replace(judge, batch_size=(2 if judge.batch_size == DEFAULT.batch_size else 1) * judge.batch_size), judge


DEFAULT = Recipe()
PLAIN = replace(
    DEFAULT,
    score_method="VAMP2",
    crispness=0.0,
    warm_start=False,
    conditioning=False,
    importance_sampling=False,
    polish=False,  # without effect, but part of what identifies an ensemble's folder
    noise=0.0,
    state_ridge=0.0,
    cool_down=0,
    train_share=0.03,
    batch_size=4000,
    patience=4,
)
PAPER = replace(
    PLAIN,
    depth=5,
    constant_ratio=True,
    activation="ReLU",
    dropout=(0.1, 0.1),
    l2_hidden=1e-7,
    l2_output=1e-8,
    vamp1_fraction=1 / 3,
    split="shuffled",
    train_share=0.0,
    learning_rate=0.05,
    epochs=60,
    patience=10,
    cut=0.1,
)
RECIPES = {"default": DEFAULT, "plain": PLAIN, "paper": PAPER}

"""Training recipes: the default, plain VAMP-2 from a random start, and the paper's."""

import math
import numbers
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

from vampnet_plugin.exceptions import listing, whole_number
from vampnet_plugin.training.scores import SCORE_METHODS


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
    explore_steps : the most steps that this network takes
    sharpness : at the warm start, the lead of a state's logit over the others at that state's centre
    conditioning : learn the first layer in whitened and slow linear coordinates
    weight_decay : the conditioned layer's decay rate at 50 pairs per feature; it falls with their square
    scout : when the warm start finds too few processes, search a wide fixed basis for more
    polish : on abundant data with a seldom seen process, end with a few small steps that include the held-out pairs
    importance_sampling : draw rare states and transitions more often, and weight them back
    split : hold out "blocks" (whole trajectories where they are short) or "shuffled" pairs
    validation_fraction : the share held out unless validation data is given
    train_share : the share of training covariances in the merit by which weights are kept
    cap_merit : in that merit, count no process as slower than it is in training
    epochs : train this many epochs with one check each; None trains until converged or ``max_steps``
    patience, cut : after this many checks without gain, multiply the learning rate by ``cut``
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
    train_share: float = 0.03
    cap_merit: bool = False
    batch_size: int = 512
    learning_rate: float = 0.01
    epochs: int | None = None
    max_steps: int = 3000
    patience: int = 2
    cut: float = 0.3


def adjusted(recipe: Recipe, options: dict[str, Any]) -> Recipe:
    """``recipe`` with the user's options in place, all checked."""
    values = asdict(recipe) | options
    if "hidden_layers" in options and "depth" in options and len(options["hidden_layers"]) + 1 != options["depth"]:
        raise ValueError("depth contradicts hidden_layers; give only one of them.")
    if values["hidden_layers"] is not None:
        if isinstance(values["hidden_layers"], int | str):
            raise TypeError(f"hidden_layers is a list of widths such as [32, 32], got {values['hidden_layers']!r}.")
        values["hidden_layers"] = tuple(whole_number("Each hidden width", width) for width in values["hidden_layers"])
    for name, minimum in (("depth", 1), ("batch_size", 16), ("max_steps", 1), ("epochs", 1), ("patience", 1)):
        values[name] = None if values[name] is None and name == "epochs" else whole_number(name, values[name], minimum)
    for name, is_valid, expected in (
        ("learning_rate", lambda rate: 0 < rate < math.inf, "a positive number"),
        ("validation_fraction", lambda share: 0 <= share <= 0.5, "between 0 and 0.5"),
    ):
        if not (isinstance(values[name], numbers.Real) and is_valid(float(values[name]))):
            raise ValueError(f"{name} must be {expected}, got {values[name]!r}.")
        values[name] = float(values[name])
    methods = {method.lower(): method for method in SCORE_METHODS}
    if (method := str(values["score_method"]).lower().replace("-", "")) not in methods:
        raise ValueError(f"score_method must be one of {listing(SCORE_METHODS)}, got {values['score_method']!r}.")
    values["score_method"] = methods[method]
    return Recipe(**values)


def for_scarce_data(recipe: Recipe) -> Recipe:
    """The recipe for few pairs per feature, which a network easily memorises.

    A state that validation never visits is then suspect rather than rare, drawing surprising pairs more often only
    drills them in, spare outputs and sharp boundaries fit accidents, and validation is noisy.
    """
    return replace(
        recipe,
        train_share=0.0,
        cap_merit=True,
        explore_steps=min(recipe.explore_steps, 40),
        sharpness=min(recipe.sharpness, 2.0),
        crispness=min(recipe.crispness, 0.005),
        importance_sampling=False,
        patience=max(recipe.patience, 4),
    )


DEFAULT = Recipe()
PLAIN = replace(
    DEFAULT,
    score_method="VAMP2",
    crispness=0.0,
    warm_start=False,
    conditioning=False,
    importance_sampling=False,
    polish=False,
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

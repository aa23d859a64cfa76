"""What a user must know of the states and the weights before trusting a kinetic model, in words."""

import numpy as np

from vampnet_plugin.kinetics.model import TINY, KineticModel
from vampnet_plugin.kinetics.wording import each_state
from vampnet_plugin.support.arrays import Array
from vampnet_plugin.support.exceptions import listing

FEW_WEIGHTED_FRAMES = 200
BLURRED = 0.25  # on a scale from 0 (all states alike) to 1 (crisp)
EMPTY_FRAMES = 1.0
EMPTY_PURITY = 0.02  # a state whose frames hardly belong to it is as good as empty
MANY_STATES = 50  # among which some are expected to be empty


def state_findings(model: KineticModel) -> list[str]:
    """Return one warning about any empty, duplicate, blurred and half-merged states."""
    sampled = model.overlap.sum(axis=1)
    purities = model.overlap.diagonal() / np.maximum(sampled, TINY)  # each state's mean membership in its own frames
    empty = np.flatnonzero((sampled * model.n_pairs < EMPTY_FRAMES) | (purities < EMPTY_PURITY))
    sentences = []
    if len(empty) and model.n_states < MANY_STATES:
        n_left = model.n_states - len(empty)
        remedy = f"Use n_states={n_left}." if n_left > 1 else "Try other features or another lag."
        sentences.append(f"{each_state(empty)} is empty. {remedy}")
    sentences += _unresolved(model)
    if model.is_resolved.any() and not len(empty):
        sentences += _blurred(model, purities) + _without_frames(model)
    return [" ".join(sentences)] if sentences else []


def _unresolved(model: KineticModel) -> list[str]:
    n_resolved = int(model.is_resolved.sum())
    if n_resolved == 0:
        remedy = "a shorter lag" if model.lagtime > 1 else "frames that are saved more often"
        return [
            f"No slow process was found at a lag of {model.lagtime} frames, so the states and timescales mean "
            f"nothing. Use {remedy}, more data or other features."
        ]
    if n_resolved == model.n_states - 1:
        return []
    sampled = np.maximum(model.overlap.sum(axis=1, keepdims=True), TINY)
    futures = model.overlap @ model.propagator / sampled
    distances = np.abs(futures[:, None] - futures).sum(axis=2)
    np.fill_diagonal(distances, np.inf)
    first, second = np.unravel_index(distances.argmin(), distances.shape)
    verb = "is" if n_resolved == 1 else "are"
    remedy = "a shorter lag or other features" if model.lagtime > 1 else "other features"
    return [
        f"Only {n_resolved} of the {model.n_states - 1} processes {verb} slower than the lag. The other timescales "
        f"cannot be known, and some states, such as {first} and {second}, are kinetic duplicates. Use "
        f"n_states={n_resolved + 1}, or {remedy} to find more."
    ]


def _blurred(model: KineticModel, purities: Array) -> list[str]:
    """Blur in all states, or else in single ones, such as a rare state that the state ridge has half merged away."""
    remedies = "other features"
    if model.lagtime > 1:
        remedies += " or a shorter lag"
    if model.n_states > 2:
        remedies += " or fewer states"
    crispness = (purities.sum() - 1) / (model.n_states - 1)
    if crispness < BLURRED:
        return [
            "The states are blurred mixtures, so their populations and transition probabilities are not those of "
            f"distinct states. Timescales and eigenfunctions are unaffected. Try {remedies}, with the default recipe."
        ]
    merged = np.flatnonzero(purities < BLURRED)
    if not len(merged):
        return []
    shares = listing([f"{purity:.0%}" for purity in purities[merged]])
    return [
        f"{each_state(merged)} is half merged: its frames belong to it by only {shares} on average. Its "
        "population and transition probabilities are not those of a distinct state, and its timescale may be too "
        f"short. Try {remedies}."
    ]


def _without_frames(model: KineticModel) -> list[str]:
    states = np.flatnonzero(model.populations == 0)
    if not len(states) or model.n_states >= MANY_STATES:
        return []
    return [
        f"{each_state(states)} has no population and no passages, because it is nowhere the most probable state "
        "for long. Use fewer states."
    ]


def effective_frames(weights: Array) -> float:
    """Return Kish's ``sum(w)^2 / sum(w^2)``: the number of equally weighted frames that would do as well."""
    if not weights.any():
        return 0.0
    shares = weights / weights.sum()
    return float(1 / (shares @ shares))


def weight_findings(weights: Array | None) -> list[str]:
    """Warn of weights that are so uneven that a handful of frames decide everything."""
    if weights is None:
        return []
    effective = effective_frames(weights)
    if effective > min(FEW_WEIGHTED_FRAMES, len(weights) / 10):
        return []
    return [
        f"The weights are so uneven that only about {effective:.0f} frames count, so all results are uncertain. "
        "Quote the intervals of model.bootstrap, and sample the heavily weighted region more."
    ]

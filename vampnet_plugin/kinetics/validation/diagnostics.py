"""What a user must know before trusting a kinetic model, in words."""

import numpy as np

from vampnet_plugin.arrays import Array
from vampnet_plugin.exceptions import listing
from vampnet_plugin.kinetics.estimation.koopman import KoopmanModel

FEW_WEIGHTED_FRAMES = 200
BLURRED = 0.25  # on a scale from 0 (all states alike) to 1 (crisp)
EMPTY_FRAMES = 1.0


def state_findings(model: KoopmanModel) -> list[str]:
    """Return one warning about any empty, duplicate, blurred and half-merged states."""
    findings, n = [], model.n_states
    overlap = model.overlap
    sampled = overlap.sum(axis=1)
    purities = overlap.diagonal() / np.maximum(sampled, 1e-300)  # each state's mean membership in its own frames
    # A state whose frames hardly belong to it is as good as empty.
    empty = np.flatnonzero((sampled * model.moments.n_pairs < EMPTY_FRAMES) | (purities < 0.02))
    n_resolved = int(model.is_resolved.sum())
    if len(empty) and n < 50:
        remedy = f"Use n_states={n - len(empty)}." if n - len(empty) > 1 else "Try other features or another lag."
        findings.append(f"State {listing(empty)} is empty. {remedy}")
    if n_resolved == 0:
        findings.append(
            f"No slow process was found at a lag of {model.lagtime} frames, so the states and timescales mean "
            f"nothing. Use {'a shorter lag' if model.lagtime > 1 else 'frames that are saved more often'}, more data "
            "or other features."
        )
    elif n_resolved < n - 1:
        futures = overlap @ model.koopman_matrix / np.maximum(sampled[:, None], 1e-300)
        distances = np.abs(futures[:, None] - futures).sum(axis=2) + np.diag(np.full(n, np.inf))
        first, second = np.unravel_index(distances.argmin(), distances.shape)
        findings.append(
            f"Only {n_resolved} of the {n - 1} processes {'is' if n_resolved == 1 else 'are'} slower than the lag. "
            "The other "
            f"timescales cannot be known, and some states, such as {first} and {second}, are kinetic duplicates. Use "
            f"n_states={n_resolved + 1}, or {'a shorter lag or ' * (model.lagtime > 1)}other features to find more."
        )
    findings += _blur_findings(purities, model.lagtime) if n_resolved and not len(empty) else []
    return [" ".join(findings)] if findings else []


def _blur_findings(purities: Array, lagtime: int) -> list[str]:
    """Blur in all states, or else in single ones, such as a rare state that the state ridge has half merged away."""
    remedies = ["other features", *["a shorter lag"] * (lagtime > 1), *["fewer states"] * (len(purities) > 2)]
    if (purities.sum() - 1) / (len(purities) - 1) < BLURRED:
        return [
            "The states are blurred mixtures, so their populations and transition probabilities are not those of "
            f"distinct states. Timescales and eigenfunctions are unaffected. Try {' or '.join(remedies)}, with the "
            "default recipe."
        ]
    merged = np.flatnonzero(purities < BLURRED)
    if not len(merged):
        return []
    shares = listing([f"{purity:.0%}" for purity in purities[merged]])
    return [
        f"State {listing(merged)} is half merged: its frames belong to it by only {shares} on average. Its "
        "population and transition probabilities are not those of a distinct state, and its timescale may be too "
        f"short. Try {' or '.join(remedies)}."
    ]


def weight_findings(weights: Array) -> list[str]:
    """Warn of weights that are so uneven that a handful of frames decide everything."""
    shares = weights / weights.sum()
    effective = 1 / (shares @ shares)
    if effective > min(FEW_WEIGHTED_FRAMES, len(weights) / 10):
        return []
    return [
        f"The weights are so uneven that only about {effective:.0f} frames count, so all results are uncertain. "
        "Quote the intervals of model.bootstrap, and sample the heavily weighted region more."
    ]

"""What a user must know before trusting a kinetic model, in words."""

import numpy as np

from vampnet_plugin.arrays import Array
from vampnet_plugin.exceptions import listing
from vampnet_plugin.kinetics.bootstrap import Bootstrap, interval
from vampnet_plugin.kinetics.events import Events
from vampnet_plugin.kinetics.koopman import KoopmanModel

RESOLVED = 0.15  # a smaller eigenvalue has all but decayed within one lag
FEW_EVENTS, FEW_WEIGHTED_FRAMES = 10, 200
BLURRED = 0.25  # on a scale from 0 (all states alike) to 1 (crisp)
EMPTY_FRAMES = 1.0
DRIFT = 0.07


def _resolved(model: KoopmanModel) -> list[int]:
    return np.flatnonzero(np.abs(model.eigenvalues[1:]) > RESOLVED).tolist()


def state_findings(model: KoopmanModel) -> list[str]:
    """Empty, duplicate and blurred states, and populations that are no probabilities."""
    findings, n = [], model.n_states
    overlap = model.moments.overlap
    sampled = overlap.sum(axis=1)
    # A state whose frames hardly belong to it is as good as empty.
    empty = np.flatnonzero((sampled * model.moments.n_pairs < EMPTY_FRAMES) | (overlap.diagonal() < 0.02 * sampled))
    n_resolved = len(_resolved(model))
    if len(empty) and n < 50:
        findings.append(f"State {listing(empty)} is empty. Use n_states={max(2, n - len(empty))}.")
    if n_resolved == 0:
        findings.append(
            f"No slow process was found at a lag of {model.lagtime} frames, so the states and timescales mean "
            "nothing. Use a shorter lag, more data or other features."
        )
    elif n_resolved < n - 1:
        futures = overlap @ model.koopman_matrix / np.maximum(sampled[:, None], 1e-300)
        distances = np.abs(futures[:, None] - futures).sum(axis=2) + np.diag(np.full(n, np.inf))
        first, second = np.unravel_index(distances.argmin(), distances.shape)
        findings.append(
            f"Only {n_resolved} of the {n - 1} processes outlast(s) the lag; the other timescales cannot be known, "
            f"and some states, such as {first} and {second}, are kinetic duplicates. Use n_states={n_resolved + 1}, "
            "or a shorter lag or other features to find more."
        )
    crispness = ((overlap.diagonal() / np.maximum(sampled, 1e-300)).sum() - 1) / (n - 1)
    if n_resolved and not len(empty) and crispness < BLURRED:
        findings.append(
            "The states are blurred mixtures, so their populations and transition probabilities are not those of "
            "distinct states; timescales and eigenfunctions are unaffected. Use the default recipe, or fewer states."
        )
    if model.stationary_distribution.min() < -1e-4:
        findings.append(
            f"State {model.stationary_distribution.argmin()} has a negative equilibrium population: the data leaves "
            "it but hardly returns, so its population cannot be known. Simulate more."
        )
    return findings


def event_findings(model: KoopmanModel, events: Events) -> list[str]:
    """Processes that the data shows seldom or never."""
    findings = []
    for process in _resolved(model):
        entries, exits, states = events.entries[process], events.exits[process], events.rare_states[process]
        where = f"state{'s' if len(states) > 1 else ''} {listing(states)}"
        if entries == exits == 0:
            findings.append(
                f"The data is disconnected: no trajectory enters or leaves {where}. Timescale {process + 1} and the "
                "populations on the two sides cannot be known. Simulate the passage, or model the sets apart."
            )
        elif min(entries, exits) < FEW_EVENTS:
            findings.append(
                f"Timescale {process + 1} rests on few events: {entries} entries into {where} and {exits} exits. It "
                "and the populations are uncertain; see model.bootstrap, and simulate more to narrow them."
            )
    return findings


def weight_findings(weights: Array) -> list[str]:
    """Weights so uneven that a handful of frames decide everything."""
    shares = weights / weights.sum()
    effective = 1 / (shares @ shares)
    if effective > min(FEW_WEIGHTED_FRAMES, len(weights) / 10):
        return []
    return [
        f"The weights are so uneven that only about {effective:.0f} frames count, so all results are uncertain; "
        "see model.bootstrap, and sample the heavily weighted region more."
    ]


def drift_findings(short: Bootstrap, long: Bootstrap) -> list[str]:
    """Timescales that change with the lag by more than sampling error; both come from the same resampled blocks."""
    (early, early_samples), (late, late_samples) = short.timescales(), long.timescales()
    with np.errstate(divide="ignore", invalid="ignore"):
        change, (low, high) = late / early - 1, interval(late_samples / early_samples - 1, 0.99)
    is_judged = (early > long.lagtime / 2) & (early < short.prior.moments.n_pairs)
    is_drifting = is_judged & (np.abs(change) > DRIFT) & (low * high > 0)
    findings = []
    for process in np.flatnonzero(is_drifting)[:1]:
        remedy = (
            "It is a lower bound: use a longer lag, or features that separate the states better."
            if change[process] > 0
            else "The network may have memorised transitions, or the dynamics have inertia: use a longer lag."
        )
        findings.append(
            f"Timescale {process + 1} has not converged in the lag: it changes by {change[process]:+.0%} from "
            f"{short.lagtime} to {long.lagtime} frames. {remedy}"
        )
    return findings

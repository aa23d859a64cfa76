"""Hidden Markov chains seen through awkward features. Their timescales are known exactly."""

from typing import NamedTuple

import numpy as np
from deeptime.markov.msm import MarkovStateModel
from scipy.signal import lfilter


class Case(NamedTuple):
    trajectories: list
    hidden: list
    transition_matrix: np.ndarray

    @property
    def n_states(self):
        return len(self.transition_matrix)

    @property
    def timescales(self):
        moduli = np.sort(np.abs(np.linalg.eigvals(self.transition_matrix)))[::-1]
        return 1 / np.abs(np.log(np.minimum(moduli[1:], 1 - 1e-15)))


def chain(rates):
    """The transition matrix with these off-diagonal entries."""
    rates = np.array(rates, dtype=float)
    return rates + np.diag(1 - rates.sum(axis=1))


def stationary(matrix):
    return MarkovStateModel(matrix).stationary_distribution


THREE = chain([[0, 0.01, 0], [0.01, 0, 0.03], [0, 0.03, 0]])
RARE = chain([[0, 0.02, 0], [0.02, 0, 0.0004], [0, 0.02, 0]])  # the last state holds 1 %
CYCLE = chain([[0, 0.1, 0], [0, 0, 0.1], [0.1, 0, 0]])
TWO = chain([[0, 0.01], [0.01, 0]])


def simulate(matrix, n_frames, n_trajectories, rng, start=None):
    """State trajectories, as a ``(trajectories, frames)`` array."""
    first = rng.choice(len(matrix), n_trajectories, p=stationary(matrix) if start is None else start)
    model = MarkovStateModel(matrix)
    return np.stack([model.simulate(n_frames, start=int(s), seed=int(rng.integers(2**31 - 1))) for s in first])


def blobs(states, rng, spread=0.15):
    angles = 2 * np.pi * states / max(3, states.max() + 1)
    return np.stack([np.cos(angles), np.sin(angles)], -1) + spread * rng.normal(size=(*states.shape, 2))


def shells(states, rng, n_dims=3):
    """Each state is a sphere, and the direction is fresh in every frame."""
    directions = rng.normal(size=(*states.shape, n_dims))
    radii = 1 + states + 0.1 * rng.normal(size=states.shape)
    return directions * (radii / np.linalg.norm(directions, axis=-1))[..., None]


def parity(states, rng):
    """The state is the sign of a product of two features."""
    sign = rng.choice([-1, 1], states.shape)
    return np.stack([sign, sign * (2 * states - 1)], -1) + 0.2 * rng.normal(size=(*states.shape, 2))


def hidden_rare(states, rng):
    """States 0 and 1 differ in one feature; state 2 differs from 1 only in the radius of two others."""
    ring = shells((states == 2).astype(int), rng, 2)
    return np.concatenate([ring, (np.minimum(states, 1) + 0.12 * rng.normal(size=states.shape))[..., None]], -1)


def hidden_rare_core(states, rng):
    """As above, but the rare state sits inside the ring."""
    features = hidden_rare(np.minimum(states, 1), rng)
    features[states == 2, :2] *= 0.3
    return features


def flower(states, rng):
    """State 2 takes every other one of eight spots on a ring, so no first or second moment shows it."""
    angles = np.pi / 2 * rng.integers(4, size=states.shape) + np.pi / 4 * (states == 2)
    spots = np.stack([np.cos(angles), np.sin(angles), np.minimum(states, 1)], -1)
    return spots + 0.08 * rng.normal(size=spots.shape)


def with_noise(emit, n_noise, memory=0.0, rotate=False):
    def noisy(states, rng):
        noise = rng.standard_normal((*states.shape, n_noise), dtype=np.float32)
        for frame in range(1, states.shape[1] if memory else 0):
            noise[:, frame] = memory * noise[:, frame - 1] + np.sqrt(1 - memory**2) * noise[:, frame]
        features = np.concatenate([emit(states, rng).astype(np.float32), noise], -1)
        return features @ np.linalg.qr(rng.normal(size=(features.shape[-1],) * 2))[0] if rotate else features

    return noisy


def rescaled(states, rng):
    features = with_noise(blobs, 8)(states, rng).astype(float)
    return (features + 20) * np.logspace(-3, 6, features.shape[-1])


def mixed(n_features, noise):
    """Every feature holds a faint trace of the state."""

    def emit(states, rng):
        signal = blobs(states, rng) @ rng.normal(size=(2, n_features))
        return signal + noise * rng.standard_normal(signal.shape, dtype=np.float32)

    return emit


def lingering(seed, slow=None, n_features=200, n_trajectories=50, n_frames=200, timescale=30):
    """Independent AR(1) features, which all decay in ``timescale`` frames and are easily memorised.

    With ``slow``, five of them also shift with a two-state process of that timescale.
    """
    rng, memory = np.random.default_rng(seed), np.exp(-1 / timescale)
    kicks = rng.standard_normal((n_trajectories, n_frames, n_features))
    kicks[:, 1:] *= np.sqrt(1 - memory**2)
    features = lfilter([1], [1, -memory], kicks, axis=1)
    if slow:
        rate = (1 - np.exp(-1 / slow)) / 2
        features[..., :5] += 3 * simulate(chain([[0, rate], [rate, 0]]), n_frames, n_trajectories, rng)[..., None]
    return list(features.astype(np.float32))


# name: transition matrix, features, frames per trajectory, trajectories
CASES = {
    "1 % state": (RARE, blobs, 200_000, 1),
    "shells": (THREE, shells, 100_000, 1),
    "parity": (TWO, parity, 100_000, 1),
    "hidden 1 % state": (RARE, hidden_rare, 200_000, 1),
    "hidden 1 % core": (RARE, with_noise(hidden_rare_core, 7), 200_000, 1),
    "1 % shell": (RARE, with_noise(shells, 7), 200_000, 1),
    "hidden 1 % core, rotated": (RARE, with_noise(hidden_rare_core, 3, rotate=True), 200_000, 1),
    "hidden 1 % state, rotated": (RARE, with_noise(hidden_rare, 7, rotate=True), 200_000, 1),
    "shells in 20 noise features, rotated": (THREE, with_noise(shells, 20, rotate=True), 50_000, 1),
    "1 % flower": (RARE, flower, 200_000, 1),
    "driven cycle": (CYCLE, blobs, 50_000, 1),
    "20-frame trajectories": (THREE, blobs, 20, 5000),
    "300 noise features": (THREE, with_noise(blobs, 300), 50_000, 1),
    "300 noise features, rotated": (THREE, with_noise(blobs, 300, rotate=True), 50_000, 1),
    "200 noise features with memory": (THREE, with_noise(blobs, 200, memory=0.6), 50_000, 1),
    "shells in 200 noise features": (THREE, with_noise(shells, 200), 50_000, 1),
    "shells in 20 noise features with memory": (THREE, with_noise(shells, 20, memory=0.6), 50_000, 1),
    "parity in 200 noise features": (TWO, with_noise(parity, 200), 50_000, 1),
    "scales 1e-3 to 1e6": (THREE, rescaled, 50_000, 1),
}
LITTLE_DATA = {
    "2 of 200 features": (THREE, with_noise(blobs, 198), 200, 50),
    "2 of 2000 features": (THREE, with_noise(blobs, 1998), 200, 50),
    "traces in 200 features": (THREE, mixed(200, 4.0), 200, 50),
    "traces in 2000 features": (THREE, mixed(2000, 10.0), 200, 50),
}


def generate(name, seed, copies=1):
    """The case of this name; ``copies`` multiplies the number of trajectories."""
    matrix, emit, n_frames, n_trajectories = {**CASES, **LITTLE_DATA}[name]
    rng = np.random.default_rng(seed)
    states = simulate(matrix, n_frames, copies * n_trajectories, rng)
    features = emit(states, rng)
    return Case(list(features if emit is rescaled else features.astype(np.float32)), list(states), matrix)


def random_chain(seed):
    """A reversible chain of 2 to 8 states whose timescales lie between 10 and 10,000 frames, seen through blobs.

    Every third has a state of 1 %, and in every other the blobs are close enough to overlap.
    """
    rng, n = np.random.default_rng(seed), 2 + seed % 7
    while True:
        shares = rng.uniform(1, 3, n)
        shares[-1] = shares[:-1].sum() / 99 if seed % 3 == 0 else shares[-1]
        shares, flux = shares / shares.sum(), np.zeros((n, n))
        for state in range(1, n):
            other = rng.integers(state)
            flux[state, other] = min(shares[state], shares[other]) / 10 ** rng.uniform(1.2, 4)
        case = Case([], [], chain((flux + flux.T) / shares[:, None]))
        if case.timescales[-1] > 10 and case.timescales[0] < 10_000:
            break
    n_frames = int(np.clip(max(100 * case.timescales[0], 20 / flux[flux > 0].min()), 100_000, 1_000_000))
    hidden = list(simulate(case.transition_matrix, n_frames // 10, 10, rng))
    # Each two centres are this many standard deviations apart; at 7, one frame in 4,000 lies nearer the other.
    centres = np.linalg.qr(rng.normal(size=(10, n)))[0].T * (7 if seed % 2 else 12) / np.sqrt(2)
    frames = [np.float32(centres[states] + rng.normal(size=(len(states), 10))) for states in hidden]
    return Case(frames, hidden, case.transition_matrix)

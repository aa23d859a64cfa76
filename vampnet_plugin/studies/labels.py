"""Features that merely tell conditions apart, such as those of a mutated side chain.

No trajectory passes between conditions, so to a network such a label is a process that never ends. A real shift of
populations also changes the mean features, but along directions that are slow within the conditions. So a label is a
difference between the conditions that is far larger than the slow variance within them.
"""

from collections.abc import Sequence

import numpy as np

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.checks import Standardisation
from vampnet_plugin.data.frames import Frames
from vampnet_plugin.data.trajectories import Trajectories

SAMPLE_VALUES, MOST_PAIRS, FEWEST_PAIRS = 4_000_000, 20_000, 500
LABEL_RATIO = 20.0  # two states that swap their populations from 1 % to 99 % reach 24
NOTICEABLE = 0.05  # of a variance
MAX_ROTATED = 2048  # features
RIDGE = 1e-2

Ends = tuple[Array, Array]


def sample_pairs(conditions: Sequence[Trajectories], lagtime: int, standardisation: Standardisation) -> list[Ends]:
    """Both ends of some pairs of each condition, standardised."""
    (mean, scale), samples = standardisation, []
    most = int(np.clip(SAMPLE_VALUES // len(mean), FEWEST_PAIRS, MOST_PAIRS))
    for data in conditions:
        pairs, frames = data.pairs(lagtime), Frames(data)
        starts = pairs.starts(np.unique(np.linspace(0, len(pairs) - 1, most).astype(np.int64)))
        x, y = ((frames.take(starts + offset) - mean) * scale for offset in (0, pairs.offset))
        samples.append((x, y))
    return samples


def _is_label(samples: Sequence[Ends]) -> Array:
    """For each column."""
    between = np.var([x.mean(axis=0) for x, _ in samples], axis=0)
    within = np.mean([x.var(axis=0) for x, _ in samples], axis=0)
    slow = np.mean([(x * y).mean(axis=0) - x.mean(axis=0) * y.mean(axis=0) for x, y in samples], axis=0)
    return np.asarray((between > NOTICEABLE * within + 1e-12) & (between > LABEL_RATIO * np.abs(slow)))


def label_features(samples: Sequence[Ends]) -> Array:
    """For each feature, whether its value or its spread is a label, and it has no slow process of its own to offer."""
    is_shifted = _is_label(samples)
    return np.asarray(is_shifted | _is_label([(np.abs(x), np.abs(y)) for x, y in samples]))


def label_directions(samples: Sequence[Ends]) -> Array:
    """Orthonormal columns that span the labels which only combinations of features show.

    The candidates maximise the variance between conditions over the slow variance within them, plus a ridge.
    """
    means = np.array([x.mean(axis=0) for x, _ in samples])
    if means.shape[1] > MAX_ROTATED:
        return np.zeros((means.shape[1], 0))
    lagged = np.mean([(x - mean).T @ (y - mean) / len(x) for (x, y), mean in zip(samples, means, strict=True)], axis=0)
    variances, axes = np.linalg.eigh((lagged + lagged.T) / 2)
    whitening = axes / np.sqrt(np.abs(variances) + RIDGE)
    candidates = whitening @ np.linalg.svd((means - means.mean(axis=0)) @ whitening, full_matrices=False)[2][:-1].T
    return np.asarray(np.linalg.qr(candidates[:, _is_label([(x @ candidates, y @ candidates) for x, y in samples])])[0])

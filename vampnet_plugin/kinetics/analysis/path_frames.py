"""Drawing frames at one value of the committor, so that each transition path counts the same."""

import numpy as np

from vampnet_plugin.support.arrays import Array, Indices


def frames_by_turns(spans: Indices, distances: Array, reach: float, rng: np.random.Generator) -> Indices:
    """Return the frames on the paths that are near a value of the committor: first one of each path, then a second.

    A quick path can jump over that value between two saved frames. Paths of similar duration are then drawn more often
    in its place. Otherwise the slow routes would have more than their share.

    Parameters
    ----------
    spans : array of shape (n_paths, 2)
        The first and the last frame of each path.
    distances : array of shape (n_frames,)
        The committor of each frame, less the value that is sought.
    reach : float
        The largest distance that is near.
    rng : numpy.random.Generator
    """
    sizes = spans[:, 1] - spans[:, 0] + 1
    owners = np.repeat(np.arange(len(spans)), sizes)
    frames = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes - spans[:, 0], sizes)
    near = rng.permutation(np.flatnonzero(np.abs(distances[frames]) <= reach))
    if not len(near):
        return near
    near = near[np.argsort(owners[near], kind="stable")]
    owners = owners[near]

    is_seen = np.isin(np.arange(len(spans)), owners)
    crosses = (distances[spans[:, 0]] < 0) & (distances[spans[:, 1]] > 0)  # a leg of a route need not
    paces = _paths_stood_for(sizes, is_seen, crosses & ~is_seen)

    turns = np.arange(len(near)) - np.searchsorted(owners, owners)
    times = (turns + rng.random(len(near))) / paces[owners]
    return np.asarray(frames[near][np.argsort(times)])


def _paths_stood_for(durations: Indices, is_seen: Array, is_missed: Array) -> Array:
    """Count each seen path once, and share each missed one among the seen paths that are closest in duration."""
    seen_durations = np.unique(durations[is_seen])
    groups = np.searchsorted((seen_durations[:-1] + seen_durations[1:]) / 2, durations)
    n_seen = np.bincount(groups[is_seen])
    n_missed = np.bincount(groups[is_missed], minlength=len(n_seen))
    return np.asarray(1 + n_missed[groups] / n_seen[groups])

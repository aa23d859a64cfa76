"""How much a function of the inputs can fit by chance. The estimates in this module are ours."""

import numpy as np
import torch
from torch import Tensor

from vampnet_plugin.data.frames import chunk_rows, spans
from vampnet_plugin.data.pairs import Pairs
from vampnet_plugin.kinetics.model import RESOLVED
from vampnet_plugin.support.arrays import Array
from vampnet_plugin.training import settings
from vampnet_plugin.training.batches import PairSet


def correlation_times(pool: PairSet, pairs: Pairs) -> Tensor:
    """Return the frames per independent value of each input: ``window * var(mean over a window)``, at least one lag."""
    typical_length = np.average(pairs.lengths, weights=pairs.lengths)
    n_lags = int(np.clip((typical_length - 1) // pairs.offset + 1, 1, settings.WINDOW_LAGS))
    windows = Pairs(pairs.lengths, (n_lags - 1) * pairs.offset)
    count = min(len(windows), max(settings.FEWEST_WINDOWS, min(len(pool), settings.LINEAR_PAIRS) // n_lags))
    starts = windows.starts(np.linspace(0, len(windows) - 1, count).astype(np.int64))
    squares = torch.zeros(pool.inputs.n_features)
    for rows in spans(count, max(1, chunk_rows(pool.inputs.n_features) // n_lags)):
        frames = pool.inputs.take((starts[rows, None] + pairs.offset * np.arange(n_lags)).ravel()).cpu()
        squares += frames.unflatten(0, (-1, n_lags)).mean(1).square().sum(0)
    return pairs.offset * (n_lags * squares / count).clamp(min=1)


def noise_shapes(pool: PairSet, times: Tensor, is_active: Tensor) -> list[Tensor]:
    """Return three candidates for the variances of the noise on the inputs.

    The mean of input ``i`` over ``N`` pairs has the variance ``times[i] / N``. The sum of these over the inputs with
    memory says how much a function of them all can fit by chance. It is the noise on an input of average relevance.

    In the first candidate, an input's relevance is its correlation time. In the second, it is that times the feature's
    variance before it was standardised. The third is a multiple of the first, up to the size of an input itself, which
    pays when many inputs share one weak signal. It too must fade as the data grows: the linear model that chooses among
    the candidates cannot tell how much noise would blur a nonlinear process.
    """
    light = float(times[is_active].sum()) * (pool.weights @ pool.weights) / pool.weights.sum() ** 2
    scale = pool.inputs.scale[pool.inputs.kept]
    variances = torch.from_numpy((scale > 0) * (scale[scale > 0].min() / np.where(scale > 0, scale, 1)) ** 2)
    variances = torch.cat([variances, variances.mean().expand(len(times) - len(variances))])  # for the products
    heavy = max(light, min(settings.HEAVY_MULTIPLE * light, 1))
    shapes = []
    for level, relevance in ((light, times.double()), (light, times * variances), (heavy, times.double())):
        shape = level * relevance[is_active].mean() / relevance.clamp(min=1e-300)
        shapes.append(shape.clamp(max=settings.MAX_NOISE).float())
    return shapes


def optimism(correlations: Array, sampled_share: float, capacity: float) -> float:
    """Return the largest factor by which a timescale that is longer than the lag shrinks on held-out data.

    Parameters
    ----------
    correlations : array of shape (2, n_processes)
        Each process's autocorrelation at the lag, on the training data and on held-out data.
    sampled_share : float
        The share of all pairs that these come from. A sample holds all events of a slow process. A fast process has
        more events in all the data, and overfits less there.
    capacity : float
        The number of inputs per lag of data. Few inputs cannot memorise, and an excess beyond their reach only shows
        that the folds hold different events.
    """
    trained, held_out = -np.log(np.clip(correlations, settings.EPSILON, 1 - settings.EPSILON))
    excess = (held_out / trained - 1) * np.minimum(1, sampled_share * (1 + 1 / (settings.SAMPLED_RUN * trained)))
    excess = np.minimum(excess, settings.MOST_EXCESS * capacity / trained)
    return 1 + float(excess[correlations[0] > RESOLVED].max(initial=0.0))

"""What training needs to know about the data, measured once before any network exists."""

from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.frames import chunk_rows, spans
from vampnet_plugin.data.pairs import Pairs
from vampnet_plugin.kinetics.estimation.koopman import RESOLVED
from vampnet_plugin.training.batches import PairSet, joint_moments
from vampnet_plugin.training.linear import Sums, slow_directions
from vampnet_plugin.training.scores import score_of, singular_functions
from vampnet_plugin.training.screening import (
    MAX_COLUMNS,
    MAX_PRODUCTS,
    Screening,
    of_columns,
    sample_of,
    screen,
    strongest,
)
from vampnet_plugin.training.splits import folds

WINDOW_LAGS = 20  # memory beyond this hardly changes what a network at this lag can memorise
SAMPLE_PAIRS = 50_000
MOST_FEATURES, KEPT_FEATURES = 8192, 1024
MAX_NOISE = 1e4  # drowns an input, yet leaves float32 its digits
SAMPLED_RUN = 4  # lags; a sample takes its pairs in runs about this long
SCARCE_EXCESS = 0.15  # of the optimism over one
MOST_EXCESS = 4.0  # times the inputs per independent frame of a process; real overfitting reached 1.5
FACTOR_LIMITS = (0.25, 2.0)  # a network overfits somewhat even where a linear model does not
CLEAR_GAIN = 0.01  # in held-out VAMP-2; without it, the features' units must not matter


class Measurement(NamedTuple):
    """The inputs of the network, and how far the data pins down a function of them.

    Attributes
    ----------
    screening : which inputs have memory
    uncertainty : per standardised input, the variance of noise that is as large as the sampling error
    visit : the share of the data that one correlation time of a typical input takes up
    lag_share : the share that one lag takes up
    optimism : the largest factor by which a linear model's timescale shrinks on unseen data
    is_scarce : whether even a linear model overfits, or there are as many inputs as independent frames
    sample, columns, sums : the pairs and the inputs that linear statistics cover, and their sums
    ridge : what linear models add to the variances of those inputs
    """

    screening: Screening
    uncertainty: Tensor
    visit: float
    lag_share: float
    optimism: float
    is_scarce: bool
    sample: PairSet
    columns: Tensor
    sums: Sums
    ridge: Tensor

    def linear_model(self, train: PairSet, n_directions: int) -> tuple[Tensor, Tensor]:
        """From the pairs of ``train`` alone: the covariance of ``columns``, and slow directions over all inputs."""
        unseen = self.sample[~np.isin(self.sample.starts, train.starts)]
        instant, lagged = self.sums.without(Sums.over(unseen, self.columns)).covariances()
        found = slow_directions(instant, lagged, self.ridge, n_directions)
        return instant, torch.zeros(len(self.uncertainty), found.shape[1]).index_copy_(0, self.columns, found)


def correlation_times(pool: PairSet, pairs: Pairs) -> Tensor:
    """For each input, the frames per independent value: ``window * var(mean over a window)``, at least one lag."""
    typical_length = np.average(pairs.lengths, weights=pairs.lengths)
    n_lags = int(np.clip((typical_length - 1) // pairs.offset + 1, 1, WINDOW_LAGS))
    windows = Pairs(pairs.lengths, (n_lags - 1) * pairs.offset)
    count = min(len(windows), max(200, len(sample_of(pool, SAMPLE_PAIRS)) // n_lags))
    starts = windows.starts(np.linspace(0, len(windows) - 1, count).astype(np.int64))
    squares = torch.zeros(pool.inputs.n_features)
    for rows in spans(count, max(1, chunk_rows(pool.inputs.n_features) // n_lags)):
        frames = pool.inputs.take((starts[rows, None] + pairs.offset * np.arange(n_lags)).ravel()).cpu()
        squares += frames.unflatten(0, (-1, n_lags)).mean(1).square().sum(0)
    return pairs.offset * (n_lags * squares / count).clamp(min=1)


def _uncertainties(pool: PairSet, times: Tensor, is_active: Tensor) -> list[Tensor]:
    """Noise variances if all features count alike, if they count by their amplitudes, and a heavy version of the first.

    The mean of input ``i`` over ``N`` pairs has the variance ``times[i] / N``. The sum of these over the inputs with
    memory says how much a function of them all can fit by chance, and is the noise on an input of average relevance.
    Relevance is the correlation time, or that times the feature's variance before it was standardised. The heavy
    version is at least as large as an input itself, which pays when many inputs share one faint signal.
    """
    light = float(times[is_active].sum()) * (pool.weights @ pool.weights) / pool.weights.sum() ** 2
    products = pool.inputs.products
    scale = pool.inputs.scale[products.kept.cpu().numpy() if products.n_kept else slice(None)]
    variances = torch.from_numpy((scale > 0) * (scale[scale > 0].min() / np.where(scale > 0, scale, 1)) ** 2)
    variances = torch.cat([variances, variances.mean().expand(len(times) - len(variances))])  # for the products
    return [
        (level * relevance[is_active].mean() / relevance.clamp(min=1e-300)).clamp(max=MAX_NOISE).float()
        for level, relevance in ((light, times.double()), (light, times * variances), (max(light, 1), times.double()))
    ]


def _projected(columns: Tensor, directions: Tensor, frames: Tensor) -> Tensor:
    return (directions.T @ of_columns(frames, columns).T).T


def _cross_validate(
    parts: list[tuple[PairSet, Sums]], whole: Sums, columns: Tensor, ridges: list[Tensor], n_processes: int
) -> tuple[Array, Array]:
    """For each ridge, the linear model's mean held-out VAMP-2 score, and its trained and held-out correlations."""
    scores = np.zeros(len(ridges))
    # Per ridge and process, summed over folds: the trained correlation, and the held-out squares and products.
    sums = np.zeros((len(ridges), 3, min(n_processes, len(columns))))
    for held, held_sums in parts:
        rest = whole.without(held_sums)
        instant, lagged = rest.covariances()
        candidates = torch.cat([slow_directions(instant, lagged, ridge, n_processes) for ridge in ridges], dim=1)
        centre = rest.first / rest.n_pairs @ candidates
        x, y = (end - centre for end in held.apply(partial(_projected, columns, candidates)))
        trained = (candidates * (lagged @ candidates)).sum(0)
        terms = torch.stack([len(held) * trained, (x * x + y * y).sum(0) / 2, (x * y).sum(0)])
        for index, own in enumerate(spans(candidates.shape[1], sums.shape[2])):
            covariance = joint_moments(x[:, own], y[:, own], held.weights)[1]
            scores[index] += score_of(singular_functions(covariance).values, "VAMP2") / len(parts)
            sums[index] += terms[:, own].numpy()
    n_pairs = max(1, sum(len(held) for held, _ in parts))
    return scores, np.stack([sums[:, 0] / n_pairs, sums[:, 2] / np.maximum(sums[:, 1], 1e-30)], axis=1)


def _optimism(correlations: Array, sampled_share: float, capacity: float) -> float:
    """The largest ratio of held-out to trained decay rates, among the processes that outlast the lag.

    ``correlations`` has the trained ones above the held-out ones. A sample of the pairs holds all events of a slow
    process. A fast one has more in all the data, and overfits less. ``capacity`` is the number of inputs per lag of
    data: few inputs cannot memorise, and an excess beyond their reach only shows that folds hold different events.
    """
    rates = -np.log(np.clip(correlations, 1e-6, 1 - 1e-6))
    excess = (rates[1] / rates[0] - 1) * np.minimum(1, sampled_share * (1 + 1 / (SAMPLED_RUN * rates[0])))
    excess = np.minimum(excess, MOST_EXCESS * capacity / rates[0])
    return 1 + float(excess[correlations[0] > RESOLVED].max(initial=0.0))


def narrow(pool: PairSet, pairs: Pairs) -> None:
    """Of very many features, keep those with most memory: half regardless of their variance, half counting it.

    So many describe one molecule many times over, and a training step costs in proportion to their number.
    """
    if pool.inputs.n_features > MOST_FEATURES:
        memories = screen(pool, 0).gains * correlation_times(pool, pairs)
        scale = torch.from_numpy(pool.inputs.scale)
        loud = strongest(memories * torch.where(scale > 0, scale, torch.inf) ** -2, KEPT_FEATURES // 2)
        pool.inputs.narrow(strongest(memories.index_fill(0, loud, torch.inf), KEPT_FEATURES))


def measure(pool: PairSet, pairs: Pairs, n_processes: int, with_products: bool) -> Measurement:
    """Measure ``pool``, a sample of ``pairs``. ``with_products`` appends useful products of features to its inputs."""
    screening = screen(pool, MAX_PRODUCTS if with_products else 0)
    if screening.products.n_products:
        pool.inputs.append(screening.products)
    times = correlation_times(pool, pairs)
    candidates = _uncertainties(pool, times, ~screening.is_idle)
    sample, columns = sample_of(pool, SAMPLE_PAIRS), strongest(screening.gains * times, MAX_COLUMNS)
    # Even inputs without memory correlate by chance; the constant covers rounding in float32.
    chance = (len(columns) / len(sample) + 1e-4) / screening.gains[columns] ** 2
    ridges = [uncertainty[columns] + chance for uncertainty in candidates]
    parts = [(held, Sums.over(held, columns)) for _, held in folds(sample, pairs)]
    in_no_fold = ~np.isin(sample.starts, np.concatenate([[], *(held.starts for held, _ in parts)]))
    sums = reduce(Sums.plus, (part for _, part in parts), Sums.over(sample[in_no_fold], columns))
    scores, correlations = _cross_validate(parts, sums, columns, ridges, n_processes)
    best = int(np.argmax(scores - CLEAR_GAIN * (np.arange(len(scores)) > 0)))
    light = correlations[best if best == 1 else 0]  # a heavy ridge would hide the optimism
    lag_share = pairs.offset / len(pairs)
    # Processes that swap ranks on unseen data are uncertain, which calls for noise, but they are not memorised.
    optimism, by_rank = (
        _optimism(each, len(sample) / len(pairs), len(columns) * lag_share) for each in (light, -np.sort(-light))
    )
    visit = float(times[~screening.is_idle].mean() / len(pairs))
    # How much inputs fit by chance also depends on how they correlate, which the optimism measures.
    uncertainty = candidates[best] * float(np.clip(np.sqrt(optimism - 1), *FACTOR_LIMITS))
    # The ridge already curbs the optimism where inputs are many, so their number per independent frame counts too.
    is_scarce = (by_rank - 1) / SCARCE_EXCESS + visit * int((~screening.is_idle).sum()) > 1
    return Measurement(
        screening, uncertainty, visit, lag_share, optimism, is_scarce, sample, columns, sums, ridges[best]
    )

"""A search for slow processes that gradient descent overlooks, typically rare states in no linear feature."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from deeptime.clustering import kmeans_plusplus
from torch import Tensor, nn

from vampnet_plugin.arrays import Array
from vampnet_plugin.training.batches import PairSet
from vampnet_plugin.training.forward import Function, evaluator
from vampnet_plugin.training.lobes import Lobes
from vampnet_plugin.training.network import seeded
from vampnet_plugin.training.scores import singular_functions
from vampnet_plugin.training.validation import output_covariance
from vampnet_plugin.training.warm_start import slowest_combinations

ALL_COMPONENTS, MAIN_COMPONENTS = 16, 10  # up to 16 features are covered whole
N_LANDMARKS, N_LEADS = 64, 4
SAMPLE_FRAMES, SOLVE_PAIRS = 4000, 60_000
RIDGE = 1e-3
FOUND = 0.2  # a smaller singular value leaves room for a process that was overlooked
MIN_LEAD, MIN_T_STATISTIC = 0.08, 8.0


def _steepest_directions(coordinates: Function, inputs: Tensor, n_features: int) -> Tensor:
    """The main axes of the gradients of ``coordinates``. One process often hides in the features of another."""
    inputs = inputs.clone().requires_grad_()
    slopes = [torch.autograd.grad(column.sum(), inputs, retain_graph=True)[0] for column in coordinates(inputs).T]
    return torch.svd_lowrank(torch.cat(slopes).cpu()[:, :n_features], q=2 * N_LEADS)[2][:, :N_LEADS]


def _t_statistics(functions: nn.Module, pairs: PairSet) -> Array:
    """Of each function's lagged product. It is small for a correlation that rests on a few outlying frames."""
    products = torch.mul(*pairs.apply(functions)).T
    return np.asarray((products.mean(1) * len(pairs) ** 0.5 / products.std(1)).numpy())


class ScoutBasis(nn.Module):
    """A wide, fixed basis: ``body``'s units, a quadratic form of the main components and bumps at landmarks.

    Where the main components leave features out, the form also covers the directions that ``found`` coordinates
    follow. The bumps do not, since each further dimension blurs them.
    """

    def __init__(
        self, body: nn.Module, train: PairSet, gains: Tensor, rng: np.random.Generator, found: Function | None
    ) -> None:
        super().__init__()
        self.body = evaluator(body.eval())
        n_frames = int(np.clip(4_000_000 // len(gains), 200, SAMPLE_FRAMES))
        inputs = train.inputs.take(train.thinned(n_frames).starts)
        frames = inputs.cpu()[:, : len(gains)]
        n_components = ALL_COMPONENTS if len(gains) <= ALL_COMPONENTS else MAIN_COMPONENTS
        _, spreads, axes = torch.pca_lowrank(frames * gains, q=min(n_components, *frames.shape))
        projection = gains[:, None] * axes / (spreads / len(frames) ** 0.5).clamp(min=0.03)
        components = (frames @ projection).numpy()
        if found is not None and n_components < len(gains):
            leads = _steepest_directions(found, inputs, len(gains))
            projection = torch.cat([projection, leads / (frames @ leads).std(0).clamp(min=0.03)], dim=1)
        landmarks = kmeans_plusplus(
            components,
            min(N_LANDMARKS, len(np.unique(components, axis=0))),
            seed=int(rng.integers(2**31 - 1)),
            n_jobs=1,
        )
        device = train.inputs.device
        self.projection = projection.to(device)
        self.landmarks = torch.from_numpy(landmarks).to(device)
        self.width = torch.cdist(torch.from_numpy(components), self.landmarks.cpu()).amin(1).square().mean() + 1e-3
        self.rows, self.columns = torch.triu_indices(*[projection.shape[1]] * 2, device=device)

    def forward(self, frames: Tensor) -> Tensor:
        components = (self.projection.T @ frames[:, : len(self.projection)].T).clamp_(-6, 6)
        main, sharpness = components[: self.landmarks.shape[1]], 4 / math.log(2) / float(self.width)
        halves = self.landmarks.square().sum(1, keepdim=True) / 2
        closeness = torch.addmm(halves, self.landmarks, main, beta=-sharpness, alpha=sharpness)
        # Base two is four times faster than e, and the floor keeps slow denormal numbers out of the covariances.
        bumps = closeness.sub_(closeness.amax(0)).clamp_(min=-29).exp2_()
        quadratic = components.index_select(0, self.rows).mul_(components.index_select(0, self.columns))
        return torch.cat([self.body(frames).T, quadratic, bumps.mul_(5 / bumps.sum(0))]).T


@dataclass(frozen=True)
class Scout:
    """Searches for the networks of one ``pool``, given the ``gains`` of its inputs and its ``slow`` directions."""

    pool: PairSet
    gains: Tensor
    slow: Tensor
    n_processes: int

    def _solve(
        self, body: nn.Module, pairs: PairSet, n: int, rng: np.random.Generator, found: Function | None = None
    ) -> tuple[nn.Module, Array]:
        """The slowest functions in the basis, and their singular values; zero where chance could explain them."""
        sample = pairs.affordable(SOLVE_PAIRS)
        basis = ScoutBasis(body, sample, self.gains[: sample.inputs.n_plain], rng, found).eval()
        combinations, values = slowest_combinations(basis, sample, n, RIDGE)
        chance = 2.2 * np.sqrt(combinations.in_features / len(sample))  # just above pure noise's largest value
        functions = nn.Sequential(basis, combinations)
        values, evidence = values * (values > chance), _t_statistics(functions, sample)
        # In a sample, a rare state looks like outliers. Only a real one gains evidence from the other pairs.
        expected = evidence * (len(pairs) / len(sample)) ** 0.5
        if values[(evidence <= MIN_T_STATISTIC) & (expected > MIN_T_STATISTIC)].any():
            evidence = _t_statistics(functions, pairs)
        return functions, values * (evidence > MIN_T_STATISTIC)

    @cached_property
    def _hints(self) -> Array:
        """The singular values without any network's units. They spare each network a search that would find nothing."""
        with seeded(0, device := self.pool.inputs.device):
            linear = nn.Linear(len(self.slow), self.slow.shape[1])
            linear.weight.data, linear.bias.data = self.slow.T, torch.zeros(self.slow.shape[1])
            return self._solve(linear.to(device), self.pool, self.n_processes, np.random.default_rng(0))[1]

    def _agrees(self, found: Array) -> bool:
        """Whether the basis alone shows all that a network ``found``, and so can be trusted to show no more."""
        hints = np.pad(self._hints, (0, len(found)))[: len(found)]
        return bool(((hints < found + MIN_LEAD) & ((hints > found - MIN_LEAD) | (found < FOUND))).all())

    def teacher(self, explorer: nn.Sequential, train: PairSet, rng: np.random.Generator) -> nn.Module | None:
        """Slow coordinates from ``train`` alone, if they hold a real process that ``explorer`` lacks."""
        sample = train.affordable(SOLVE_PAIRS)
        found, left, _ = singular_functions(output_covariance(Lobes(explorer), sample), self.n_processes)
        if found[-1] > FOUND or self._agrees(found):
            return None
        real = torch.from_numpy(left[:, found > FOUND]).float().to(sample.inputs.device)
        coordinates = (lambda frames: explorer(frames) @ real) if real.numel() else None
        teacher, values = self._solve(explorer[0], train, len(found), rng, coordinates)
        return teacher if (values > found + MIN_LEAD).any() else None

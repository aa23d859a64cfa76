"""A double well whose kinetics are known exactly, to simulate with and without a bias."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

GRID = np.linspace(-1.8, 1.8, 181)
STEPS_PER_FRAME = 100


@dataclass(frozen=True)
class DoubleWell:
    """``U(x) = barrier (x^2 - 1)^2 + tilt x`` in kT, sampled by Metropolis steps between neighbours on a grid."""

    barrier: float
    tilt: float

    def energies(self, centre=0.0, force_constant=0.0):
        return self.barrier * (GRID**2 - 1) ** 2 + self.tilt * GRID + force_constant * (GRID - centre) ** 2 / 2

    def _matrix(self, *umbrella):
        rises = np.diff(self.energies(*umbrella))
        step = (np.diag(np.exp(-rises.clip(0)), 1) + np.diag(np.exp(rises.clip(None, 0)), -1)) / 2
        return np.linalg.matrix_power(step + np.diag(1 - step.sum(axis=1)), STEPS_PER_FRAME)

    @cached_property
    def timescale(self):
        return -1 / np.log(np.sort(np.abs(np.linalg.eigvals(self._matrix())))[-2])

    @property
    def populations(self):
        weights = np.exp(-self.energies())
        return weights / weights.sum()

    def equilibrium(self, n_points, rng):
        return rng.choice(GRID, n_points, p=self.populations)

    def simulate(self, starts, n_frames, rng, *umbrella):
        """One ``(frames, 1)`` trajectory from each start."""
        cumulative, places = (
            self._matrix(*umbrella).cumsum(axis=1)[:, :-1],
            [np.abs(GRID[:, None] - starts).argmin(axis=0)],
        )
        for draws in rng.random((n_frames - 1, len(starts), 1)):
            places.append((cumulative[places[-1]] < draws).sum(axis=1))
        return list(GRID[np.transpose(places)][..., None])


def umbrella_study(seed, n_unbiased=400):
    """Fifteen windows, and short unbiased runs in both wells, which hardly ever reach the upper one."""
    rng, well, centres = np.random.default_rng(seed), DoubleWell(barrier=6, tilt=3), np.linspace(-1.2, 1.2, 15)
    windows = [well.simulate([centre], 1000, rng, centre, 80)[0][20:] for centre in centres]
    unbiased = well.simulate([1] * n_unbiased + [-1] * 10, 100, rng)
    return well, windows + unbiased, [*centres, *[None] * len(unbiased)]

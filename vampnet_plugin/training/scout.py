"""A search for slow processes that gradient descent overlooks, typically rare states in no linear feature."""

import numpy as np
import torch
from deeptime.clustering import kmeans_plusplus
from torch import Tensor, nn

from vampnet_plugin.training.batches import PairSet

ALL_COMPONENTS, MAIN_COMPONENTS = 16, 10  # up to 16 features are covered whole
N_LANDMARKS = 64
SAMPLE_FRAMES = 4000


class ScoutBasis(nn.Module):
    """A wide, fixed basis: ``body``'s units, a quadratic form of the main components and bumps at landmarks."""

    def __init__(self, body: nn.Module, train: PairSet, gains: Tensor, rng: np.random.Generator) -> None:
        super().__init__()
        self.body = body
        n_frames = int(np.clip(4_000_000 // len(gains), 200, SAMPLE_FRAMES))
        frames = train.inputs.take(train.thinned(n_frames).starts).cpu()[:, : len(gains)] * gains
        n_components = ALL_COMPONENTS if len(gains) <= ALL_COMPONENTS else MAIN_COMPONENTS
        _, spreads, axes = torch.pca_lowrank(frames, q=min(n_components, *frames.shape))
        whitening = axes / (spreads / len(frames) ** 0.5).clamp(min=0.03)
        components = (frames @ whitening).numpy()
        landmarks = kmeans_plusplus(
            components,
            min(N_LANDMARKS, len(np.unique(components, axis=0))),
            seed=int(rng.integers(2**31 - 1)),
            n_jobs=1,
        )
        device = train.inputs.device
        self.projection = (gains[:, None] * whitening).to(device)
        self.landmarks = torch.from_numpy(landmarks).to(device)
        self.width = torch.cdist(torch.from_numpy(components), self.landmarks.cpu()).amin(1).square().mean() + 1e-3
        self.rows, self.columns = torch.triu_indices(*[whitening.shape[1]] * 2, device=device)

    def forward(self, frames: Tensor) -> Tensor:
        components = (frames[:, : len(self.projection)] @ self.projection).clamp_(-6, 6)
        closeness = torch.addmm(-self.landmarks.square().sum(1) / 2, components, self.landmarks.T) * (4 / self.width)
        # The floor keeps denormal numbers, which are very slow, out of the covariances.
        bumps = torch.softmax((closeness - closeness.amax(1, keepdim=True)).clamp_(min=-20), dim=1)
        by_component = components.T.contiguous()
        quadratic = by_component[self.rows].mul_(by_component[self.columns]).T
        return torch.cat([self.body(frames), quadratic, 5 * bumps], dim=1)

"""A trained network as a function of plain arrays."""

import copy
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor, nn

from vampnet_plugin.arrays import Array, Indices
from vampnet_plugin.data.frames import Frames, chunk_rows, spans
from vampnet_plugin.exceptions import whole_number
from vampnet_plugin.training.batches import standardise
from vampnet_plugin.training.lobes import Lobes, Products, Softmax, UserLobe

_TORCH_STATE = threading.RLock()  # torch's generator and thread count belong to the whole process


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def serial_numpy() -> Iterator[None]:
    """Give numpy one thread inside the block: its idle threads would spin against torch's."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


def on_cpu_by_default() -> AbstractContextManager[object]:
    """Undo ``torch.set_default_device`` inside the block. That slows each operation, so only where it was called."""
    is_on_cpu = torch.empty(0).is_cpu  # torch 2.4's get_default_device() fails after set_default_device(None)
    return nullcontext() if is_on_cpu else torch.device("cpu")


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch and set it up for training inside the block, and put its global state back afterwards."""
    on_cpu = device.type == "cpu"
    with (
        _TORCH_STATE,
        on_cpu_by_default(),
        torch.random.fork_rng([] if on_cpu else None, device_type="cuda" if on_cpu else device.type),
    ):
        (torch.default_generator.manual_seed if on_cpu else torch.manual_seed)(seed)
        default_dtype = torch.get_default_dtype()
        torch.set_default_dtype(torch.float32)
        try:
            with torch.enable_grad(), serial_numpy():
                yield
        finally:
            torch.set_default_dtype(default_dtype)


@contextmanager
def one_thread() -> Iterator[None]:
    """Compute on one thread inside the block, which also makes results the same on any number of cores."""
    with _TORCH_STATE:
        before = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            with serial_numpy():
                yield
        finally:
            torch.set_num_threads(before)


def usable_device(name: str | torch.device) -> torch.device:
    """The device, or an error that says why it cannot be used."""
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"The device {name!r} cannot be used ({reason}). Pass device='cpu'.") from error
    return device


@dataclass(frozen=True, eq=False)
class Network:
    """Standardisation, lobes and the order of the states: all that is between features and memberships.

    In a coarse model, ``groups`` holds the union that each of the ordered states belongs to.
    """

    lobes: Lobes
    mean: Array
    scale: Array
    order: Array
    groups: Array | None = None

    @property
    def states(self) -> Array:
        """The matrix that turns the outputs of a lobe into memberships."""
        groups = np.arange(len(self.order)) if self.groups is None else self.groups
        return np.eye(groups.max() + 1, dtype=np.float32)[groups][np.argsort(self.order)]

    @property
    def n_states(self) -> int:
        """The number of memberships."""
        return len(self.order) if self.groups is None else int(self.groups.max()) + 1

    def lumped(self, groups: Array) -> "Network":
        """Return the network of unions of this one's states, given the union that each belongs to."""
        return replace(self, groups=groups if self.groups is None else groups[self.groups])

    def at(self, frames: Frames, indices: Indices) -> Array:
        """Return the memberships of some of ``frames``, in double precision."""
        pieces = spans(len(indices), chunk_rows(frames.n_features))
        return np.concatenate([self(frames.take(indices[piece])) for piece in pieces]).astype(np.float64)

    def __call__(self, frames: Array, instantaneous: bool = True) -> Array:
        """The float32 memberships of ``(frames, features)``."""
        lobe = self.lobes.first if instantaneous or self.lobes.second is None else self.lobes.second
        memberships = np.empty((len(frames), self.n_states), np.float32)
        with torch.no_grad(), on_cpu_by_default():
            for rows in spans(len(frames), chunk_rows(len(self.mean))):
                outputs = lobe(self._inputs(frames[rows])).cpu().numpy()
                memberships[rows] = outputs[:, self.order] if self.groups is None else outputs @ self.states
        return memberships

    def _inputs(self, frames: Array) -> Tensor:
        values = np.array(frames, dtype=np.result_type(np.float32, frames.dtype), order="C")
        return standardise(values, self.mean, self.scale).to(next(self.lobes.parameters()).device)

    def to(self, device: torch.device) -> "Network":
        """A copy on another device."""
        return replace(self, lobes=copy.deepcopy(self.lobes).to(device))

    @property
    def hidden_layers(self) -> dict[str, nn.Module]:
        """The modules whose outputs are the hidden layers: the activations, or a user's lobe's submodules."""
        lobe = self.lobes.first
        if isinstance(lobe, UserLobe):
            return {name: module for name, module in lobe.module.named_modules() if name}
        passive = (nn.Linear, nn.Dropout, Products, Softmax)
        return {str(n): m for n, m in enumerate(m for m in lobe.children() if not isinstance(m, passive))}

    def activations(self, frames: Array, layer: int | str) -> Array:
        """The outputs of one of :attr:`hidden_layers`, by position or name."""
        layers = self.hidden_layers
        if not isinstance(layer, str) and -len(layers) <= whole_number("layer", layer, -(10**6)) < len(layers):
            layer = list(layers)[layer]
        if layer not in layers:
            raise ValueError(f"There is no hidden layer {layer!r}; this network has {list(layers)}.")
        seen: list[Array] = []
        hook = layers[str(layer)].register_forward_hook(lambda _, __, out: seen.append(out.cpu().numpy().copy()))
        try:
            self(frames)
        finally:
            hook.remove()
        activations = np.concatenate(seen)
        if len(activations) != len(frames):
            raise ValueError(f"The layer {layer!r} runs more than once per frame; choose another.")
        return activations

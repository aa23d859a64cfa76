"""Setting torch's seed, threads and device for a block of code, and putting them back afterwards."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache

import torch
from threadpoolctl import ThreadpoolController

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
    """Return the device, or raise an error that says why it cannot be used."""
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"The device {name!r} cannot be used ({reason}). Pass device='cpu'.") from error
    return device

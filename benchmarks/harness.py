"""What the benchmarks share."""

import multiprocessing
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager

import psutil
from joblib import Parallel, delayed

import vampnet_plugin as vp


def _quietly(function, arguments):
    warnings.simplefilter("ignore", vp.VAMPNetWarning)
    return function(*arguments)


def in_parallel(function, argument_lists):
    return Parallel(n_jobs=-1)(delayed(_quietly)(function, arguments) for arguments in argument_lists)


@contextmanager
def fresh_process():
    """Gives a function that makes calls in one new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield lambda function, *arguments: pool.submit(_quietly, function, arguments).result()


def in_fresh_process(function, *arguments):
    with fresh_process() as call:
        return call(function, *arguments)


def timed(function, *arguments, **options):
    start = time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - start


def own_megabytes():
    """Resident memory that no file backs."""
    usage = psutil.Process().memory_info()
    return (usage.rss - getattr(usage, "shared", 0)) / 1e6


class PeakMemory:
    """Samples :func:`own_megabytes` inside a ``with`` block."""

    def __enter__(self):
        self.before = self.peak = own_megabytes()
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._watch)
        self._thread.start()
        return self

    def _watch(self):
        while not self._done.wait(0.005):
            self.peak = max(self.peak, own_megabytes())

    def __exit__(self, *_):
        self._done.set()
        self._thread.join()

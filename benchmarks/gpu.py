"""Fits on a GPU beside the same fits on the CPU. This needs a GPU, so it is no part of ``make benchmarks``.

Usage: python -m benchmarks.gpu [DEVICE]
"""

import sys
import warnings

import vampnet_plugin as vp
from benchmarks import known_truth as kt
from benchmarks.harness import timed
from benchmarks.results import Section


def gpu(section, device):
    rows = []
    vp.VAMPNet(2, 1, seed=0, max_steps=5, device=device).fit(vp.datasets.double_well(2000))  # which starts the device
    for n_features in (30, 1000, 5000):
        data = kt.lingering(0, slow=300, n_features=n_features, n_frames=section.repeats(1000), timescale=3)
        (ours, seconds), (on_cpu, peer) = (
            timed(vp.VAMPNet(2, 5, seed=0, device=each).fit_fetch, data) for each in (device, "cpu")
        )
        rows.append([n_features, f"{seconds / peer:.2f}", *(f"{each.timescales()[0]:.0f}" for each in (ours, on_cpu))])
    section.table(["features", "time over the CPU's", f"timescale on {device}", "on the CPU"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", vp.VAMPNetWarning)
    gpu(Section("gpu"), sys.argv[1] if sys.argv[1:] else "cuda")

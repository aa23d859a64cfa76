"""Pack the simulations' output into the files that the project ships.

Usage, from the project's root: python scripts/pack_data.py ALA2.xtc NTL9.xtc
"""

import sys

import mdtraj as md
import numpy as np

import vampnet_plugin as vp


def pack(ala2: str, ntl9: str) -> None:
    aligned = vp.load(ala2, top="vampnet_plugin/datasets/ala2.pdb", features="aligned")[0].reshape(-1, 10, 3)
    # With time as the last axis, similar numbers are neighbours and compress better.
    picometres = np.ascontiguousarray(np.round(1000 * aligned).astype(np.int16).transpose(1, 2, 0))
    np.savez_compressed("vampnet_plugin/datasets/ala2.npz", picometres=picometres)

    beads = np.round(100 * md.load(ntl9, top="notebooks/data/ntl9.pdb").xyz).astype(np.int16)
    # Neighbouring beads are under 1.27 nm apart, so each step along the chain fits one byte of 0.01 nm.
    steps = np.diff(beads, axis=1)
    assert np.abs(steps).max() < 128
    np.savez_compressed("notebooks/data/ntl9_go.npz", steps=steps.astype(np.int8))


if __name__ == "__main__":
    pack(*sys.argv[1:])

"""Passage times between sets that are defined by hand, from runs that are cut too short to count them."""

import mdtraj as md
import numpy as np

import vampnet_plugin as vp
from benchmarks import systems
from benchmarks.harness import in_parallel


def counted(source, target):
    """The mean time from a frame in ``source`` until the next in ``target``, along one long run."""
    arrivals, starts = np.flatnonzero(target), np.flatnonzero(source)
    starts = starts[starts < arrivals[-1]]
    return np.mean(arrivals[np.searchsorted(arrivals, starts)] - starts)


def pieces(values, length):
    return list(values[: len(values) // length * length].reshape(-1, length, *values.shape[1:]))


def alanine_basins():
    data = vp.datasets.alanine_dipeptide()
    is_left = data.phi < 0
    return data[0], is_left & (data.psi > 2), is_left & (np.abs(data.psi + 0.5) < 0.5)


def ntl9_folding():
    folder = systems.SHARED / "ntl9_go"
    frames = md.load(str(folder / "ntl9_go.xtc"), top=str(folder / "native_ca.pdb"))
    rmsd = md.rmsd(frames, md.load(str(folder / "native_ca.pdb")))
    return vp.load(frames, features="contacts")[0], rmsd > np.quantile(rmsd, 0.7), rmsd < np.quantile(rmsd, 0.3)


def _ratios(name, length):
    features, first, second = {"ala2": alanine_basins, "ntl9": ntl9_folding}[name]()
    data = pieces(features, length)
    model = vp.VAMPNet(seed=0).fit_fetch(data)
    kinetics, row = model.kinetics(data), [name, length, model.n_states]
    for source, target in ((first, second), (second, first)):
        rates = kinetics.rates(pieces(source, length), pieces(target, length))
        row += [f"{counted(source, target):.0f}", "{:.0f} ({:.0f} to {:.0f})".format(rates.mfpt, *rates.interval())]
    return row


def own_sets(section):
    cases = [(name, length) for name in ("ala2", "ntl9") for length in (10, 40)]
    header = ["system", "frames per piece", "states", "counted", "from the pieces", "counted back", "from the pieces"]
    section.table(header, in_parallel(_ratios, cases))

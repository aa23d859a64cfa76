import gzip
import sqlite3
import sys
from contextlib import closing
from functools import partial

import h5py
import mdtraj as md
import numpy as np
import pytest

import vampnet_plugin as vp
from vampnet_plugin.data.features.functions import fingerprint
from vampnet_plugin.data.readers.chunks import from_mdtraj
from vampnet_plugin.data.readers.formats import FORMATS

OCTAHEDRON = 109.4712
WRITTEN_AS = {".trj": ".mdcrd", ".lammpsdump": ".lammpstrj", ".dump": ".lammpstrj", ".hdf5": ".h5"}
WRITTEN_AS |= {".inpcrd": ".rst7", ".restrt": ".rst7"}
BY_MDANALYSIS = {".h5md": "H5MD", ".cor": "CRD", ".data": "DATA", ".ent": "PDB"}
BY_MDANALYSIS |= {suffix: suffix[1:].upper() for suffix in (".pqr", ".pdbqt", ".trz", ".coor", ".namdbin")}
ONE_FRAME = {".rst7", ".inpcrd", ".restrt", ".ncrst", ".cor", ".data", ".mol2", ".arc", ".cif", ".mmcif", ".pdbx"}
ONE_FRAME |= {".pqr", ".pdbqt", ".dms", ".txyz", ".coor", ".namdbin"}


@pytest.fixture
def frames(ala2):
    chosen = ala2.trajectory[:4]
    return md.Trajectory(chosen.xyz + 1, chosen.topology, 2.0 * np.arange(4), np.full((4, 3), 3), np.full((4, 3), 90))


def write_by_mdanalysis(frames, path, name):
    mda = pytest.importorskip("MDAnalysis")
    frames.save(str(pdb := path.with_suffix(".pdb")))
    universe = mda.Universe(str(pdb))
    universe.atoms.types = [str(atom.element.number - 5) for atom in frames.topology.atoms]
    universe.del_TopologyAttr("bonds")
    for attribute in ("bonds", "angles", "dihedrals", "impropers"):
        universe.add_TopologyAttr(attribute, [])
    with mda.Writer(
        str(path), n_atoms=frames.n_atoms, format=name, **({"timeunit": "ps"} if name == "H5MD" else {})
    ) as writer:
        for _ in universe.trajectory:
            universe.dimensions = [30, 30, 30, 90, 90, 90]
            writer.write(universe.atoms)


def write_dms(rows, path):
    columns = "id, name, x, y, z, anum, resid, resname, chain, segid, mass, charge, vx, vy, vz"
    with closing(sqlite3.connect(path)) as file, file:
        file.execute(f"CREATE TABLE particle ({columns})")
        file.execute("CREATE TABLE bond (p0, p1, 'order')")
        file.execute("CREATE TABLE global_cell (id, x, y, z)")
        file.executemany("INSERT INTO global_cell VALUES (?, ?, ?, ?)", [(i, *30.0 * np.eye(3)[i]) for i in range(3)])
        for serial, name, x, y, z, symbol, number, residue in rows:
            element, xyz = md.element.get_by_symbol(symbol), map(float, (x, y, z))
            values = (serial - 1, name, *xyz, element.number, number, residue, "A", "A", element.mass, 0, 0, 0, 0)
            file.execute(f"INSERT INTO particle VALUES ({', '.join('?' * 15)})", values)


def write(frames, path):
    rows = [
        (atom.index + 1, atom.name, *10 * xyz, atom.element.symbol, atom.residue.resSeq, atom.residue.name)
        for atom, xyz in zip(frames.topology.atoms, frames.xyz[0], strict=True)
    ]
    if path.suffix == ".mol2":
        atoms = "".join("{} {} {} {} {} {} {} {} 0.0\n".format(*row) for row in rows)
        path.write_text(
            f"@<TRIPOS>MOLECULE\nala\n10 1\nSMALL\nNO_CHARGES\n@<TRIPOS>ATOM\n{atoms}@<TRIPOS>BOND\n1 1 2 1\n"
        )
    elif path.suffix in (".cif", ".mmcif", ".pdbx"):
        fields = [
            "id",
            "label_atom_id",
            "Cartn_x",
            "Cartn_y",
            "Cartn_z",
            "type_symbol",
            "label_seq_id",
            "label_comp_id",
            "label_asym_id",
        ]
        header = "data_ala\nloop_\n" + "".join(f"_atom_site.{field}\n" for field in fields)
        path.write_text(header + "".join(" ".join(map(str, row)) + " A\n" for row in rows))
    elif path.suffix == ".dms":
        write_dms(rows, path)
    elif path.suffix in (".arc", ".txyz"):
        path.write_text("10 ala\n" + "".join("{0} {5} {2} {3} {4} 1\n".format(*row) for row in rows))
    elif path.suffix == ".lh5":  # mdtraj's writer of this format fails on today's pandas
        with h5py.File(path, "w") as file:
            file["XYZList"] = np.int16(1000 * frames.xyz)
            for key, column in {"AtomID": 0, "AtomNames": 1, "ResidueID": 6, "ResidueNames": 7}.items():
                file[key] = np.array([row[column] for row in rows], dtype="S4" if "Names" in key else int)
            file["ChainID"] = np.full(10, b"A")
    elif path.suffix in BY_MDANALYSIS:
        write_by_mdanalysis(frames, path, BY_MDANALYSIS[path.suffix])
    else:
        frames.save(str(other := path.with_suffix(WRITTEN_AS.get(path.suffix, path.suffix))))
        other.rename(path)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("suffix", [suffix for suffix, each in FORMATS.items() if each.frames and suffix != ".tng"])
def test_every_listed_suffix_loads(frames, tmp_path, suffix):
    if suffix == ".gsd":
        pytest.importorskip("gsd")
    frames = frames[0] if suffix in ONE_FRAME else frames
    write(frames, path := tmp_path / f"a{suffix}")
    expected = vp.load(frames, features="distances")[0]
    for top in [frames] * (suffix != ".arc") + [None] * bool(FORMATS[suffix].topology):
        np.testing.assert_allclose(vp.load(path, top=top, features="distances")[0], expected, atol=3e-3)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_format_that_needs_a_further_package_names_it(frames, tmp_path, monkeypatch):
    monkeypatch.setattr(pytest.importorskip("MDAnalysis.coordinates.TNG"), "HAS_PYTNG", False)
    (tmp_path / "a.tng").write_bytes(bytes(100))
    with pytest.raises(OSError, match="pytng"):
        vp.load(tmp_path / "a.tng", top=frames)


@pytest.mark.parametrize(("written", "name"), [("nc", "a.mdcrd"), ("mdcrd", "a.trj.gz"), ("xtc", "A.XTC")])
def test_content_compression_and_capitals(frames, tmp_path, written, name):
    frames.save(str(path := tmp_path / f"b.{written}"))
    (tmp_path / name).write_bytes((gzip.compress if name.endswith("gz") else bytes)(path.read_bytes()))
    np.testing.assert_allclose(vp.load(tmp_path / name, top=frames), vp.load(frames), atol=2e-3)


def test_amber_text_takes_its_angles_from_the_topology(awkward, helix, tmp_path):
    top = tmp_path / "box.prmtop"
    top.write_text((awkward / "helix.top").read_text() + f"%FLAG BOX_DIMENSIONS\n%FORMAT(5E16.8)\n{OCTAHEDRON:16.8E}\n")
    cell = md.Trajectory(helix.xyz, helix.topology, None, np.full((40, 3), 6), np.full((40, 3), OCTAHEDRON))
    shifts = np.random.default_rng(0).integers(2, size=helix.xyz.shape) @ cell.unitcell_vectors
    torn = md.Trajectory(helix.xyz + shifts, helix.topology, None, np.full((40, 3), 6), np.full((40, 3), 90))
    torn.save(str(tmp_path / "a.mdcrd"))
    np.testing.assert_allclose(vp.load(tmp_path / "a.mdcrd", top=top), vp.load(helix), atol=1e-3)


def test_cells_that_change_their_size_and_shape_are_mdtrajs(helix):
    rng, frames = np.random.default_rng(0), helix[:]
    frames.unitcell_lengths = rng.uniform(3, 9, (len(frames), 3))
    frames.unitcell_angles = rng.choice([60.0, 90.0, 75.5], (len(frames), 3))
    np.testing.assert_allclose(from_mdtraj(frames).cells, frames.unitcell_vectors, atol=1e-5)


def test_a_missing_extra_and_a_gromacs_top_are_named(frames, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "MDAnalysis", None)
    for name, message in (("a.tpr", r"needs MDAnalysis.*\[formats\]"), ("topol.top", "must be Amber's")):
        (tmp_path / name).write_text("[ system ]")
        with pytest.raises(OSError, match=message):
            vp.load(frames, top=tmp_path / name)


def test_the_cache_notices_a_closure_that_leaves_the_first_frame_alone(frames, tmp_path):
    frames.save(str(path := tmp_path / "a.xtc"))

    def after(start):
        return lambda chunk: chunk.time > start

    counts = [vp.load(path, top=frames, features=after(t), cache=tmp_path / "cache")[0].sum() for t in (1, 3, 1)]
    assert counts == [3, 2, 3]
    assert len(list((tmp_path / "cache").glob("*.npy"))) == 2


class Scaled:
    def __init__(self, factor):
        self.factor = factor

    def __call__(self, frames):
        return self.factor * frames.xyz


def through_a_helper(value):
    namespace = {"CUTOFF": value}
    exec("def helper(): return CUTOFF\ndef feature(frames): return [helper() for _ in frames]", namespace)
    return namespace["feature"]


@pytest.mark.parametrize(
    "make", [Scaled, through_a_helper, lambda v: partial(md.compute_rg, masses=v), lambda v: lambda frames, v=v: v]
)
def test_a_function_counts_by_the_values_that_it_uses(make):
    first, again, other = (fingerprint(make(np.full(5000, value))) for value in (1.0, 1.0, 2.0))
    assert first == again != other

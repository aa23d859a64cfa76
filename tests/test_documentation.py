import inspect
import re
import shlex
import shutil
import sys
import types
from pathlib import Path

import numpy as np
import pytest

import vampnet_plugin as vp
from benchmarks.landscapes import umbrella_study
from vampnet_plugin.cli import main
from vampnet_plugin.kinetics.analysis import Kinetics

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def commands(page):
    return [line for block in blocks(page, "sh") for line in block.splitlines() if line.startswith("vampnet ")]


@pytest.fixture
def local_slurm(monkeypatch):
    """The SLURM example gets a cluster on this machine."""
    distributed = pytest.importorskip("distributed")

    class SLURMCluster(distributed.LocalCluster):
        def __init__(self, *, queue, cores, processes, memory, walltime):
            super().__init__(
                n_workers=1, threads_per_worker=cores // processes, host="127.0.0.1", dashboard_address=None
            )

        def scale(self, n=None, jobs=None):
            return super().scale(1 if n is None else n)

    monkeypatch.setitem(sys.modules, "dask_jobqueue", types.SimpleNamespace(SLURMCluster=SLURMCluster))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") or commands(page)], ids=lambda p: p.name
)
def test_examples_run(page, md_folder, ala2, tmp_path, monkeypatch, local_slurm):
    if page.name == "from-pyemma.md":
        pytest.importorskip("pyemma")
    shutil.copytree(md_folder, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    ala2.trajectory[:20_000].save("run.dcd")
    np.savetxt("COLVAR", np.c_[:3000, ala2.phi[:3000], ala2.psi[:3000]], header="#! FIELDS time phi psi", comments="")
    columns = np.c_[:3000, ala2.phi[:3000], ala2.psi[:3000], np.cos(ala2.psi[:3000])]
    np.savetxt("COLVAR.opes", columns, header="#! FIELDS time phi psi opes.bias", comments="")
    _, runs, centres = umbrella_study(0, n_unbiased=50)
    namespace = {"windows": runs[:15], "unbiased": runs[15:], "centres": centres[:15]}
    for block in blocks(page, "python"):
        exec(re.sub(r"n_runs=\d+", "n_runs=2", block), namespace)
    for command in commands(page):
        assert main(shlex.split(command, comments=True)[1:]) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_the_whole_api():
    names = {*vp.__all__, *vp.plots.__all__, *vp.datasets.__all__, *vars(vp.VAMPNetModel)} - {"table"}
    for function in (
        vp.load,
        vp.load_model,
        vp.VAMPNet,
        vp.VAMPNetEnsemble,
        vp.compare,
        vp.scan,
        vp.tram,
        vp.write_report,
    ):
        names |= set(inspect.signature(function).parameters)
    words = set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text()))
    assert {name for name in names if not name.startswith("_")} - words == set()


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_are_stored_with_figures(path, tmp_path, monkeypatch):
    from scripts.run_notebooks import execute

    if "pyemma" in path.name:
        pytest.importorskip("pyemma")
    monkeypatch.setenv("VAMPNET_QUICK", "1")
    (tmp_path / "data").symlink_to(ROOT / "notebooks/data")
    outputs = [output for cell in execute(path, tmp_path).cells for output in cell.get("outputs", ())]
    n_figures = sum("image/png" in output.get("data", ()) for output in outputs)
    assert n_figures == path.read_text().count('"image/png"') > 0


def public_callables():
    reference = (ROOT / "docs/reference.rst").read_text()
    listed = re.search(r"analysis.Kinetics\n +:members:(.*?)\n\n", reference, re.S)[1]
    yield from (getattr(Kinetics, name) for name in re.findall(r"\w+", listed))
    yield from (getattr(module, name) for module in (vp, vp.plots, vp.datasets) for name in module.__all__)
    yield from (member for name, member in vars(vp.VAMPNetModel).items() if not name.startswith("_"))


def test_every_public_argument_is_described():
    missing = {}
    for function in filter(inspect.isfunction, public_callables()):
        section = inspect.getdoc(function).partition("Parameters\n----------\n")[2]
        described = re.findall(r"\w+", " ".join(re.findall(r"^([\w*][\w*, ]*)", section, re.M)))
        if names := set(inspect.signature(function).parameters) - {"self", *described}:
            missing[function.__qualname__] = names
    assert missing == {}

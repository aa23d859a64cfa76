"""What each ingredient of the default recipe is worth. Each row removes one, and leaves all the others as they are."""

from dataclasses import replace
from itertools import combinations
from math import inf
from unittest.mock import patch

import numpy as np

import vampnet_plugin as vp
from benchmarks import accuracy, proteins, systems
from benchmarks.harness import in_parallel
from vampnet_plugin.training import settings
from vampnet_plugin.training.recipes import DEFAULT

# A name in lower case is a field of the recipe, and one in upper case is a number in ``settings``.
ABLATIONS = {
    "nothing": {},
    "the warm start": {"warm_start": False},
    "the conditioned first layer": {"conditioning": False},
    "products of features": {"MAX_PRODUCTS": 0},
    "the scout": {"scout": False},
    "cutting off inputs without memory": {"HARMLESS_LOSS": -inf},
    "importance sampling": {"importance_sampling": False},
    "the log-determinant, for VAMP-2": {"score_method": "VAMP2"},
    "the crispness term": {"crispness": 0.0},
    "the noise on the inputs": {"noise": 1e-9},  # with none at all, undersampled data would also be split
    "the state ridge": {"state_ridge": 0.0},
    "the fading of the state ridge": {"FEW_VISITS": inf},
    "the linear start on undersampled data": {"MOST_LOAD": inf},
    "the training share in the checks": {"train_share": 0.0},
    "the warm-up in exploring": {"WARM_UP": 1},
    "the cool-down": {"cool_down": 0},
    "longer cooling under noise": {"HEAVY_NOISE": inf},
    "larger batches on undersampled data": {"UNDERSAMPLED_BATCHES": 1},
}
HARD_CASES = ["1 % flower", "hidden 1 % state, rotated", "shells in 20 noise features with memory", "1 % shell"]
HARD_CASES += ["hidden 1 % core, rotated", "parity in 200 noise features"]


def _changed(changes, measure, *arguments):
    recipe = replace(DEFAULT, **{name: value for name, value in changes.items() if name.islower()})
    with patch.dict(vars(settings), {name: value for name, value in changes.items() if name.isupper()}):
        return measure(*arguments, recipe)


def _ala2(seed, recipe):
    system = systems.ala2()
    model = vp.VAMPNet(6, system.lagtime, seed=seed, recipe=recipe).fit_fetch(system.data)
    errors = np.abs(systems.errors(model.timescales(), system))
    return errors.max() <= 0.1, errors[0], any("empty" in warning for warning in model.warnings)


def _unseen(protein, features, seed, recipe):
    train, test = proteins.split(protein, features, seed)
    return proteins.scores(proteins.network(train, 4, seed, recipe).transform, train, test)[0]


def _states(seed, recipe):
    data = proteins.load("trypsin", "ligand_contacts")
    return np.concatenate(proteins.network(data, 4, seed, recipe).dtrajs(data))


def _rows(section, changes):
    def runs(measure, cases, n_seeds, first=0):
        return in_parallel(_changed, [(changes, measure, *c, s) for c in cases for s in section.seeds(n_seeds, first)])

    passed, errors, empty = np.transpose(runs(_ala2, [()], 12))
    found = [error <= 0.1 for error, _ in runs(accuracy.truth_run, [(name,) for name in HARD_CASES], 3)]
    among_noise = max(error for error, _ in runs(accuracy.truth_run, [("300 noise features",)], 4))
    unseen = np.reshape(runs(_unseen, proteins.SETS, 6, first=100), (len(proteins.SETS), -1)).mean(axis=1)
    overlaps = [proteins.overlap(*pair, 4) for pair in combinations(runs(_states, [()], 6), 2)]
    small = [f"{passed.sum():.0f} of {len(passed)}", f"{errors.max():.1%}", int(empty.sum())]
    small += [f"{sum(found)} of {len(found)}", f"{among_noise:.1%}"]
    return small, [f"{value:.2f}" for value in (*unseen, np.mean(overlaps))]


def ablation(section):
    small, real = zip(*(_rows(section, changes) for changes in ABLATIONS.values()), strict=True)
    on_small = [
        "ala2 succeeds",
        "worst error, slowest",
        "runs with empty states",
        "hidden processes found",
        "worst error among noise",
    ]
    on_real = [*(", ".join(case) for case in proteins.SETS), "overlap between seeds"]
    for header, rows in ((on_small, small), (on_real, real)):
        section.table(["without", *header], [[label, *row] for label, row in zip(ABLATIONS, rows, strict=True)])

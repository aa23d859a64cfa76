"""One network for several conditions, and the kinetics of each on the shared states."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import nn

from vampnet_plugin.data.checks import Standardisation
from vampnet_plugin.data.loading import conform, read
from vampnet_plugin.data.provenance import Provenance
from vampnet_plugin.data.trajectories import Trajectories, joined, matched, require_unbiased
from vampnet_plugin.estimator import VAMPNet, variant
from vampnet_plugin.fitting.fit import run_seed
from vampnet_plugin.fitting.pipeline import train_quietly
from vampnet_plugin.fitting.problem import checked_problem
from vampnet_plugin.fitting.request import AUTO, Request
from vampnet_plugin.kinetics.analysis import Kinetics
from vampnet_plugin.kinetics.analysis.kinetics import Origin
from vampnet_plugin.kinetics.wording import named_states
from vampnet_plugin.model import VAMPNetModel
from vampnet_plugin.studies.conditions_result import Conditions
from vampnet_plugin.studies.differences import Condition
from vampnet_plugin.studies.labels import LabelSearch
from vampnet_plugin.support.arrays import Array
from vampnet_plugin.support.exceptions import listing, warn
from vampnet_plugin.support.units import Lag
from vampnet_plugin.training.lobes import Lobes
from vampnet_plugin.training.network import Network
from vampnet_plugin.training.torch_state import on_cpu_by_default


def _read(conditions: Mapping[str, Any]) -> dict[str, Trajectories]:
    if not isinstance(conditions, Mapping) or len(conditions) < 2:
        raise ValueError("Pass two or more conditions by name: {'wild': data_1, 'mutant': data_2}.")
    found: dict[str, Trajectories] = {}
    for name, source in conditions.items():
        try:
            data = require_unbiased(read(source), "compare_conditions")
            first = next(iter(found.values()), data)
            found[name] = matched(conform(data, first.provenance, first.n_features), first)
        except ValueError as error:
            raise ValueError(
                f"In the condition {name!r}: {error} For like features, use vp.load(files, top=..., like=first)."
            ) from error
    return found


def _with_front(model: VAMPNetModel, standardisation: Standardisation, directions: Array) -> Network:
    """Make a network that takes raw features, from one that took standardised ones less ``directions``."""
    inner = model.network
    weight = inner.scale[:, None] * (np.eye(len(directions)) - directions @ directions.T)
    with on_cpu_by_default():
        front = nn.Linear(len(directions), len(directions), device="meta")
        state = {
            "weight": torch.from_numpy(weight).float(),
            "bias": torch.from_numpy(-inner.mean * inner.scale).float(),
        }
    front.load_state_dict(state, assign=True)
    front.to(next(inner.lobes.parameters()).device)
    lobes = Lobes(*(nn.Sequential(front, *lobe.children()) for lobe in inner.lobes.children()))
    return Network(lobes.eval(), *standardisation, inner.order)


def _fit(estimator: VAMPNet, parts: list[Trajectories]) -> tuple[VAMPNetModel, list[str]]:
    """Return the shared model, and what was hidden from it."""
    data = joined(parts)
    lengths = [sum(part.lengths) for part in parts]
    request = Request.of(estimator)
    weights = np.repeat(1 / np.array(lengths), lengths)  # all conditions count alike
    problem = replace(checked_problem(request, data, weights), is_mixture=True)
    is_label = LabelSearch(parts, problem.lagtime, problem.standardisation).features()
    is_label &= not (is_label | (problem.standardisation.scale == 0)).all()
    hidden = [name for name, flag in zip(data.feature_names, is_label, strict=True) if flag]
    standardisation = problem.standardisation._replace(scale=problem.standardisation.scale * ~is_label)
    directions = LabelSearch(parts, problem.lagtime, standardisation).directions()
    if not 0 < directions.shape[1] < np.count_nonzero(standardisation.scale):
        return train_quietly(request, replace(problem, standardisation=standardisation)), hidden
    arrays = ((array - standardisation.mean) * standardisation.scale for array in data)
    blind = [(values - values @ directions @ directions.T).astype(np.float32) for values in arrays]
    identity = Standardisation(np.zeros(data.n_features), (standardisation.scale > 0).astype(float))
    blinded = Trajectories(blind, Provenance(data.timestep_ps, warnings=problem.data.provenance.warnings))
    model = train_quietly(request, replace(problem, data=blinded, standardisation=identity))
    model.network = _with_front(model, standardisation, directions)
    model.provenance = problem.data.provenance
    return model, [*hidden, f"{directions.shape[1]} combination(s) of features"]


def _kinetics(model: VAMPNetModel, data: Trajectories) -> tuple[Kinetics, list[int]]:
    """Return a condition's kinetics without the states that it never visits, and those states.

    Their traces of membership would otherwise pass for processes.
    """
    kinetics = model.kinetics(data)
    unvisited = np.setdiff1d(np.arange(model.n_states), kinetics.estimation.visits.states).tolist()
    if not unvisited:
        return kinetics, []
    rows = np.maximum(np.concatenate(kinetics.memberships), 1e-30)
    rows[:, unvisited] = 0
    rows /= rows.sum(axis=1, keepdims=True)
    weights = kinetics.observations.weights
    memory = kinetics.estimation.memory
    origin = Origin(model, data, None, list)
    return Kinetics(
        rows, kinetics.data, model.lagtime, model.reversible, weights, memory=memory, origin=origin
    ), unvisited


def compare_conditions(
    conditions: Mapping[str, Any],
    n_states: int | str = AUTO,
    lagtime: Lag = AUTO,
    *,
    seed: int | None = 0,
    estimator: VAMPNet | None = None,
    n_samples: int = 400,
) -> Conditions:
    """Fit one network to mutants, ligands, temperatures or force fields, and give each its own kinetics.

    All conditions count equally in training, however long their trajectories are.

    Parameters
    ----------
    conditions : dict
        The data of each condition by name, all with the same features. The first is the reference.
    n_states : int or "auto"
        The number of shared states.
    lagtime : int, str or "auto"
        The lag in frames, or as a time such as "10 ps".
    seed : int or None
        Makes the result repeatable.
    estimator : VAMPNet, optional
        Supplies the network's other settings.
    n_samples : int
        The number of bootstrap samples.

    Returns
    -------
    Conditions
        The shared model, each condition's kinetics, and their differences with intervals.
    """
    parts = _read(conditions)
    findings = []
    estimator = variant(estimator, n_states=n_states, lagtime=lagtime, seed=seed)
    if estimator.lobe is not None:
        raise ValueError("compare_conditions must hide labels from the network, which needs the built-in one.")
    model, hidden = _fit(estimator, list(parts.values()))
    if model.n_states == 1:
        raise ValueError(model.warnings[0])
    if hidden:
        findings.append(
            f"The network does not see {listing(hidden)}. A feature is hidden if it differs between the conditions but "
            "never switches within one. Check that the cause is chemistry, such as a mutated side chain. If it is a "
            "conformational change, this comparison leaves it out, so simulate until it is seen in both directions."
        )
    model.settings["weighted"] = False
    analysed = {}
    for index, (name, data) in enumerate(parts.items()):
        kinetics, unvisited = _kinetics(model, data)
        analysis = kinetics.rate_analysis(n_samples, run_seed(model.settings["seed"], index))
        analysed[name] = Condition(kinetics, analysis, unvisited)
        if unvisited:
            findings.append(f"{name!r} never visits {named_states(unvisited)}, so little is known of it there.")
        findings += [f"In {name!r}: {text}" for text in kinetics.doubts(kinetics.model)]
        if (test := analysed[name].ck_test) and test.passed is False:
            findings.append(f"In {name!r}: {test.verdict}")
    has_levelled = all(condition.kinetics.has_levelled() for condition in analysed.values())
    model.choice = model.choice and replace(model.choice, has_levelled=has_levelled)
    of_the_data = list(model.provenance.warnings)  # which were raised when they arose
    of_the_model = [f"In the shared model: {text}" for text in model.warnings if text not in of_the_data]
    for text in of_the_model + findings:
        warn(text)
    return Conditions(model, analysed, hidden, of_the_data + of_the_model + findings)

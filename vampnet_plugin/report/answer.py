"""The plain sentences with which a report opens."""

from itertools import pairwise

import numpy as np

from vampnet_plugin.data.physical import quantities_of
from vampnet_plugin.kinetics.analysis import Kinetics
from vampnet_plugin.kinetics.analysis.binding import Binding
from vampnet_plugin.kinetics.analysis.rates import Rates, energy_cells
from vampnet_plugin.kinetics.lumping import lump_states
from vampnet_plugin.kinetics.wording import counted
from vampnet_plugin.report.results import MAX_SHOWN_STATES, Results
from vampnet_plugin.support.exceptions import listing
from vampnet_plugin.support.units import format_number, format_span, format_time

N_CHANGES = 3


def _side(results: Results, states: list[int]) -> str:
    """Name a union of states in a sentence."""
    names = results.kinetics.state_names
    if len(states) == 1:
        return names.title(states[0])
    *others, last = map(names.label, states)
    return f"states {listing(others, 20)} and {last}"


def _passage(rates: Rates, way: str) -> str:
    step = rates.timestep_ps
    seen = counted(rates.n_events, "passage")
    if np.isnan(rates.mfpt):
        return f"{way} takes {format_span(*rates.interval(), step)}; the runs hold {seen}, too few for an estimate."
    return (
        f"{way} takes {format_time(rates.mfpt, step)} on average ({format_span(*rates.interval(), step)}), with a "
        f"median of {format_time(rates.median, step)}. Counting the {seen} in the runs gives "
        f"{format_time(rates.counted.mfpt, step)}{', which disagrees' * rates.disagrees}."
    )


def _constant(binding: Binding, name: str, events: str) -> str:
    (row,) = (row for row in binding.records() if row["quantity"] == name)
    low, high = (format_number(row[column]) for column in ("low", "high"))
    counting = format_number(float(f"{row['counted']:.1g}"))
    unit = row["unit"]
    value = f"at most {high} {unit}"
    if np.isfinite(row["estimate"]):
        value = f"{format_number(row['estimate'])} {unit} ({f'{low} to' if row['low'] else 'at most'} {high})"
    elif row["events"]:
        value = f"about {counting} {unit} by counting, and {value}"
    return f"{name} is {value}, from {counted(row['events'], events)} in the runs."


def _binding(results: Results) -> list[str]:
    if results.ligand_states is None:
        return []
    free, bound = (_side(results, [state]) for state in results.ligand_states)
    opening = f"The ligand is free in {free}, and most deeply bound in {bound}."
    binding = results.binding
    if binding is None:
        return [f"{opening} Its rate constants need the time step (--timestep) and the box."]
    energy, span = energy_cells(binding.free_energy_kj_per_mol, *binding.interval("free_energy"), "kJ/mol")
    value = f"{energy} ({span})" if energy else span
    conditions = f"{binding.temperature:g} K and {1e3 * binding.concentration:.3g} mM"
    sentences = [opening, _constant(binding, "k_on", "binding"), _constant(binding, "k_off", "release")]
    return [" ".join([*sentences, f"The standard free energy of binding is {value}, from runs at {conditions}."])]


def _changes(results: Results, two: Kinetics) -> str:
    """Say which features change most between the two sides, in physical terms."""
    strengths = np.abs(two.important_features().states[0])
    places = np.argsort(-strengths, kind="stable")
    places = places[strengths[places] >= strengths.max() / 2]
    sides = [(two.estimation.states == side) & (two.observations.relative_weights(slice(None)) > 0) for side in (0, 1)]
    if not all(side.any() for side in sides):
        return ""
    changes = [
        f"{quantity.name} goes from {quantity.typical(sides[0])} to {quantity.typical(sides[1])}"
        for quantity in quantities_of(results.kinetics.data, places.tolist(), N_CHANGES)
    ]
    return f"From the first to the second, {', '.join(changes[:-1])}{', and ' * (len(changes) > 1)}{changes[-1]}."


def _two_sides(results: Results) -> list[str]:
    """Describe the two-state level, which changes less with the runs than the number of states does."""
    two = results.kinetics.coarse(2)
    groups = lump_states(results.model.kinetic_model, 2)
    first, second = (_side(results, np.flatnonzero(groups == side).tolist()) for side in (0, 1))
    is_biased = results.model.is_biased
    uncertainty = two.uncertainty() if is_biased else two.rate_analysis().uncertainty
    shares = [
        f"{100 * share:.3g} % ({100 * low:.3g} to {100 * high:.3g} %)"
        for share, low, high in zip(uncertainty.model.populations, *uncertainty.populations(), strict=True)
    ]
    sentences = [f"The deepest division of the landscape is that between {first} and {second}."]
    if not is_biased:
        (low,), (high,) = uncertainty.timescales()
        span = format_span(low, high, results.timestep_ps)
        estimate = format_time(uncertainty.model.timescales()[0], results.timestep_ps)
        time = span if np.isinf(high) else f"{estimate} ({span})"
        is_slowest = np.isclose(uncertainty.model.timescales()[0], results.kinetics.model.timescales()[0])
        subject = "The slowest process" if is_slowest else "The main slow process"
        sentences = [f"{subject} has a timescale of {time}. It exchanges {first} with {second}."]
    sentences.append(_changes(results, two))
    sentences.append(f"At equilibrium, the first side holds {shares[0]} and the second {shares[1]}.")
    if is_biased:
        return [" ".join(sentences)]
    analysis = two.rate_analysis()
    there = analysis.between(0, 1)
    back = analysis.between(1, 0)
    if not (there.n_events and back.n_events):
        sentences.append("These shares are only a guess, since the runs do not cross in both directions.")
    passages = [_passage(there, f"Going from {first} to {second}"), _passage(back, "The way back")]
    return [" ".join(sentences), " ".join(passages)]


def _given_passage(results: Results) -> list[str]:
    if results.transition is None or results.transition.origin != "given":
        return []
    rates = results.transition.mechanism.rates
    return [_passage(rates, f"Going from {' to '.join(rates.ends)}")]


def _trust(results: Results) -> list[str]:
    sentences = ["The ranges in brackets are 95 % intervals of the sampling error."]
    if not results.model.is_biased:
        events = results.events
        entries = counted(events.entries[0], "entry", "entries")
        sentences.append(f"The slowest process rests on {entries} and {counted(events.exits[0], 'exit')}.")
        if np.isfinite(results.model.held_out_timescales[0]):
            verb = "confirm" if results.model.confirmed[0] else "do not confirm"
            sentences.append(f"Runs that the network never saw {verb} it.")
    if results.ck_test:
        outcome = {True: "passes", False: "fails", None: "could not tell"}[results.ck_test.passed]
        sentences.append(f"The Chapman-Kolmogorov test {outcome}.")
    verdicts = {waits.agrees for waits in results.transition.waits} if results.transition else set()
    if False in verdicts:
        sentences.append("The predicted waiting times do not all lie in the data's band.")
    elif True in verdicts:
        sentences.append("The predicted waiting times lie in the data's band.")
    if results.warnings:
        sentences.append("Read the warnings below before you quote these numbers.")
    return [" ".join(sentences)]


def _levels(results: Results) -> list[str]:
    """Say which union splits at each finer level, and what comes after the last."""
    model = results.model
    sizes = range(2, min(model.n_states, MAX_SHOWN_STATES) + 1)
    sentences = []
    for coarser, finer in pairwise(sizes):
        before = lump_states(model.kinetic_model, coarser)
        after = lump_states(model.kinetic_model, finer)
        (union,) = (union for union in range(coarser) if len(set(after[before == union])) > 1)
        parts = [np.flatnonzero(after == part).tolist() for part in np.unique(after[before == union])]
        sentence = f"With {finer} states, {_side(results, parts[1])} can be told from {_side(results, parts[0])}"
        if not model.is_biased:
            known = model.coarse(coarser).timescales()
            added = max(model.coarse(finer).timescales(), key=lambda time: np.abs(np.log(time / known)).min())
            sentence += f", which adds a timescale of {format_time(added, results.timestep_ps)}"
        sentences.append(f"{sentence}.")
    if model.choice and model.choice.next_timescale:
        time = format_time(model.choice.next_timescale, results.timestep_ps)
        sentences.append(f"Within the states, the slowest process with at least ten events takes about {time}.")
    return [" ".join(sentences)] if sentences else []


def answer(results: Results) -> list[str]:
    """Return the paragraphs that sum up a model. Without error bars, there are none."""
    if results.bootstrap is None:
        return []
    return [*_given_passage(results), *_binding(results), *_two_sides(results), *_trust(results), *_levels(results)]

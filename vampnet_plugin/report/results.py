"""The standard analysis of a model on a data set."""

import platform
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import cached_property
from importlib.metadata import version
from typing import Any, TypeVar

import mdtraj as md
import numpy as np
from deeptime.util.validation import ImpliedTimescales

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.structures import StructureReader, has_structures
from vampnet_plugin.display import Tabular
from vampnet_plugin.exceptions import collected_warnings
from vampnet_plugin.kinetics.analysis import interpretation
from vampnet_plugin.kinetics.analysis.description import StateDescriptions
from vampnet_plugin.kinetics.analysis.rates import PassageTimes, RateAnalysis, Rates
from vampnet_plugin.kinetics.estimation.msm import KoopmanMSM
from vampnet_plugin.kinetics.validation.bootstrap import Bootstrap
from vampnet_plugin.kinetics.validation.chapman_kolmogorov import CKTest
from vampnet_plugin.kinetics.validation.held_out import lower_bounds
from vampnet_plugin.model import VAMPNetModel
from vampnet_plugin.studies.feature_sets import FeatureComparison
from vampnet_plugin.studies.side_by_side import SideBySide
from vampnet_plugin.version import __version__

_LIBRARIES = ("deeptime", "torch", "numpy", "scipy", "mdtraj")
MAX_SHOWN_STATES, N_STRUCTURES, N_RESIDUES = 12, 10, 5
Value = TypeVar("Value")


class Results:
    """Everything that a report shows. An analysis that the data is too short for is None, with a warning."""

    bootstrap: Bootstrap | None = None
    timescales: ImpliedTimescales | None = None
    ck_test: CKTest | None = None
    msm: KoopmanMSM | None = None
    passage_times: PassageTimes | None = None
    feature_comparison: FeatureComparison | None = None  # these two are added by the command, where it makes them
    side_by_side: SideBySide | None = None

    def __init__(
        self, model: VAMPNetModel, data: Any, weights: Any = None, earlier_warnings: Sequence[str] = ()
    ) -> None:
        self.model, self.warnings = model, list(dict.fromkeys([*earlier_warnings, *model.warnings]))
        self.network_notes: list[str] = []
        with collected_warnings(self.warnings):
            self.kinetics = kinetics = model.kinetics(data, weights=weights)
            self.koopman = kinetics.koopman()
            self.events = kinetics.events(self.koopman)
            if model.n_states > 1:
                self.bootstrap = self._attempt("No error bars", kinetics.resample)
            if model.n_states > 1 and not model.is_biased:
                self._analyse_dynamics()
        self.ranking = interpretation.rank_features(kinetics, self.koopman.eigenvectors[:, 1:], 3)
        self.timestep_ps = kinetics.data.timestep_ps

    def _analyse_dynamics(self) -> None:
        model, kinetics, n_samples = self.model, self.kinetics, 200 if self.bootstrap else 0
        self.timescales = self._attempt("No implied timescales", lambda: kinetics.implied_timescales(None, n_samples))
        self.ck_test = self._attempt("No Chapman-Kolmogorov test", lambda: kinetics.ck_test(n_samples=n_samples))
        if self.koopman.moments.n_pairs != model.moments.n_pairs or not np.allclose(
            self.koopman.koopman_matrix, model.koopman_matrix, atol=1e-6
        ):
            findings = kinetics.evidence(self.koopman, self.events).findings()
            self.warnings += [f"In this data: {text}" for text in findings if text not in self.warnings]
        if self.bootstrap and model.n_states <= MAX_SHOWN_STATES and not kinetics.data.paired:
            self.passage_times = PassageTimes(RateAnalysis(kinetics, self.bootstrap))
        # What the MSM has to say concerns only its figure, and mostly repeats the verdicts.
        with collected_warnings(self.network_notes):
            try:
                self.msm = kinetics.to_msm(reversible=model.reversible)
            except ValueError as error:
                self.network_notes.append(str(error))

    @cached_property
    def passages(self) -> list[list[Rates]]:
        """From each state, by row, to each other. In the place of the state itself stands its lifetime."""
        times, states = self.passage_times, range(self.model.n_states)
        return [[times.lifetimes[i] if i == j else times[i, j] for j in states] for i in states] if times else []

    @cached_property
    def structures(self) -> list[md.Trajectory]:
        """Of each state, if the coordinates can be read again."""
        if not has_structures(data := self.kinetics.data):
            return []
        return StructureReader(data).solutes(interpretation.representative_frames(self.kinetics, N_STRUCTURES, 0))

    @cached_property
    def description(self) -> StateDescriptions | None:
        """What the states look like, if the coordinates can be read again."""
        is_shown = self.structures and 1 < self.model.n_states <= MAX_SHOWN_STATES
        return self._attempt("No description of the states", self.kinetics.describe_states) if is_shown else None

    @cached_property
    def slowest_passage(self) -> Rates | None:
        """From the most populated state to the one that takes longest to reach, if any state can lie between."""
        connected = [rates for rates in self.passages[0][1:] if rates.flux] if self.passages[2:] else []
        return max(connected, key=lambda rates: rates.mfpt, default=None)

    def tables(self) -> dict[str, Tabular]:
        """Return the tables that are written as CSV files, by name."""
        found = {
            "estimates": self.bootstrap or self.model,
            "passage_times": self.passage_times,
            "important_features": self.ranking,
            "state_properties": self.description,
            "choice": self.model.choice if self.model.choice and self.model.choice.lagtimes else None,
            "feature_sets": self.feature_comparison,
        }
        return {name: table for name, table in found.items() if table is not None}

    @cached_property
    def residues(self) -> list[list[tuple[str, float]]]:
        """For each state, the residues that best tell it from the rest, if the features have residues."""
        try:
            labels, strengths = self.ranking.by_residue(self.kinetics.data)
        except ValueError:
            return []
        return [[(labels[i], row[i]) for i in np.argsort(-row, kind="stable")[:N_RESIDUES]] for row in strengths]

    @cached_property
    def frame_weights(self) -> Array:
        """The equilibrium weight of each frame, for the free-energy surface."""
        with collected_warnings([]):  # the verdicts already say if the data is far from equilibrium
            return np.concatenate(self.kinetics.equilibrium_weights())

    def _attempt(self, consequence: str, analysis: Callable[[], Value]) -> Value | None:
        try:
            return analysis()
        except ValueError as error:
            self.warnings.append(f"{consequence}: {error}")
            return None

    def describe_free_energy(self, state: int) -> str:
        """Format a free energy in kT, with its interval."""
        bounds = np.transpose(self.bootstrap.interval("free_energies"))[state] if self.bootstrap and state else ()
        return f"{self.koopman.free_energies[state]:.2f}" + (
            " ({:.2f} to {:.2f})".format(*bounds) if len(bounds) else ""
        )

    def summary(self) -> dict[str, Any]:
        """Return the numbers, as JSON data; an infinite or unknown number is None."""
        koopman, data, bootstrap, featurizer = (
            self.koopman,
            self.kinetics.data,
            self.bootstrap,
            self.model.provenance.featurizer,
        )

        def bounds(quantity: str) -> Any:
            if self.model.is_biased and quantity == "timescales":
                return None
            return bootstrap and plain(np.transpose(bootstrap.interval(quantity)))

        return {
            "n_states": koopman.n_states,
            "lagtime_frames": koopman.lagtime,
            "timestep_ps": self.timestep_ps,
            "time_step": data.provenance.describe_time(),
            "choice": self.model.choice and asdict(self.model.choice),
            "passage_times_frames": plain([[rates.mfpt for rates in row] for row in self.passages]),
            "passage_times_frames_95": plain([[rates.interval() for rates in row] for row in self.passages]),
            "timescales_frames": plain(koopman.timescales()),
            "timescales_frames_95": bounds("timescales"),
            "corrected_for_memory": koopman.is_corrected,
            "delays_frames": koopman.delays.tolist(),
            "plain_timescales_frames": plain(koopman.plain.timescales()),
            "lower_bounds": lower_bounds(koopman, self.events, self.kinetics.held_out).tolist(),
            "held_out_timescales_frames": plain(self.model.held_out_timescales),
            "confirmed": self.model.confirmed.tolist(),
            "events": self.events.counts,
            "stationary_distribution": plain(koopman.stationary_distribution),
            "stationary_distribution_95": bounds("stationary_distribution"),
            "free_energies_kT": plain(koopman.free_energies),
            "free_energies_kT_95": bounds("free_energies"),
            "bias": data.provenance.bias,
            "koopman_matrix": None if self.model.is_biased else plain(koopman.koopman_matrix),
            "symmetrised_share": koopman.symmetrised_share,
            "ck_test_passed": self.ck_test and self.ck_test.passed,
            "validation_score": plain(self.model.history.validation_score),
            "warnings": self.warnings,
            "data": {
                "files": list(dict.fromkeys(name for s in data.sources or () for name in dict(s.files) or [str(s)])),
                "trajectories": len(data),
                "frames": sum(data.lengths),
                "features": data.n_features,
                "kinds": featurizer and [block.kind for block in featurizer.blocks],
                **{name: featurizer and getattr(featurizer, name) for name in ("selection", "ligand", "periodic")},
                **{name: getattr(data.provenance, name) for name in ("stride", "columns", "angles")},
            },
            "settings": self.model.settings | {"reversible": self.model.reversible},
            "versions": {"vampnet-plugin": __version__, "python": platform.python_version()}
            | {name: version(name) for name in _LIBRARIES},
        }


def plain(values: Any) -> Any:
    """Turn numbers into JSON data, in which those that are not finite become None."""
    return np.where(np.isfinite(values), values, np.array(None)).tolist()

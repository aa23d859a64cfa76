"""The standard analysis of a model on a data set."""

import platform
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any, TypeVar

import numpy as np

from vampnet_plugin import plots
from vampnet_plugin.exceptions import VAMPNetWarning
from vampnet_plugin.kinetics import interpretation
from vampnet_plugin.kinetics.events import lower_bounds
from vampnet_plugin.kinetics.msm import KoopmanMSM
from vampnet_plugin.model import VAMPNetModel
from vampnet_plugin.plots.layout import grid
from vampnet_plugin.version import __version__

_LIBRARIES = ("deeptime", "torch", "numpy", "scipy", "mdtraj")
Value = TypeVar("Value")


@contextmanager
def collected_warnings(messages: list[str]) -> Iterator[None]:
    """Add the package's warnings inside the block to ``messages``, once each, instead of showing them."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", VAMPNetWarning)
            yield
    finally:
        for warning in caught:
            if not issubclass(warning.category, VAMPNetWarning):
                warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
            elif str(warning.message) not in messages:
                messages.append(str(warning.message))


class Results:
    """Everything that a report shows. An analysis that the data is too short for is None, with a warning."""

    def __init__(
        self, model: VAMPNetModel, data: Any, weights: Any = None, earlier_warnings: Sequence[str] = ()
    ) -> None:
        self.model, self.warnings = model, list(dict.fromkeys([*earlier_warnings, *model.warnings]))
        with collected_warnings(self.warnings):
            self.kinetics = kinetics = model.kinetics(data, weights=weights)
            self.koopman = kinetics.koopman()
            self.events = kinetics.events(self.koopman)
            self.bootstrap = self._attempt("No error bars", kinetics.resample)
            n_samples = 200 if self.bootstrap else 0
            self.timescales = self._attempt(
                "No implied timescales", lambda: kinetics.implied_timescales(None, n_samples)
            )
            self.ck_test = self._attempt("No Chapman-Kolmogorov test", lambda: kinetics.ck_test(n_samples=n_samples))
            if self.koopman.moments.n_pairs != model.moments.n_pairs or not np.allclose(
                self.koopman.koopman_matrix, model.koopman_matrix, atol=1e-6
            ):
                findings = kinetics.evidence(self.koopman, self.events).findings()
                self.warnings += [f"In this data: {text}" for text in findings if text not in self.warnings]
        # What the MSM has to say concerns only its figure, and mostly repeats the verdicts.
        self.network_notes: list[str] = []
        with collected_warnings(self.network_notes):
            try:
                self.msm: KoopmanMSM | None = kinetics.to_msm(reversible=model.reversible)
            except ValueError as error:
                self.msm = None
                self.network_notes.append(f"These are entries of the Koopman matrix. {error}")
        self.ranking = interpretation.rank_features(kinetics, self.koopman.eigenvectors[:, 1:], 3)
        self.timestep_ps = kinetics.data.timestep_ps

    def _attempt(self, consequence: str, analysis: Callable[[], Value]) -> Value | None:
        try:
            return analysis()
        except ValueError as error:
            self.warnings.append(f"{consequence}: {error}")
            return None

    def figures(self, coordinates: dict[str, Any] | None = None) -> dict[str, Any]:
        """matplotlib figures by name. States are mapped over two named ``coordinates``, or the slow processes."""
        from matplotlib.figure import Figure

        figures: dict[str, Any] = {}

        def axes(name: str, n_panels: int = 0) -> Any:
            figure = figures[name] = Figure(figsize=(5.5, 4), layout="constrained")
            return grid(figure, n_panels) if n_panels else figure.add_subplot()

        n_states, data = self.model.n_states, self.kinetics.data
        plots.training(self.model, axes("training"))
        if self.timescales:
            plots.implied_timescales(self.timescales, axes("timescales"), k=10)
        if self.ck_test:
            plots.ck_test(self.ck_test, axes("ck_test", n_states if n_states <= 12 else 0))
        plots.network(self.msm or self.koopman, axes("network"), timestep_ps=self.timestep_ps)
        coordinates = coordinates or self._telling_features()
        if len(coordinates) == 2:
            labels = [name.replace("$", r"\$") for name in coordinates]
            x, y = coordinates.values()
            plots.state_map(self.kinetics.memberships, x, y, ax=axes("states"), labels=labels)
        featurizer = data.provenance.featurizer
        if featurizer and any(block.kind == "contacts" for block in featurizer.blocks) and n_states <= 12:
            plots.contact_maps(
                interpretation.state_means(self.kinetics),
                data,
                axes("contact_maps", n_states),
                populations=self.koopman.stationary_distribution,
            )
        return figures

    def _telling_features(self) -> dict[str, Any]:
        """The two features that best follow the two slowest processes."""
        data, strengths = self.kinetics.data, np.abs(self.ranking.processes)
        first = int(strengths[0].argmax())
        second = next((int(i) for i in np.argsort(-strengths[min(1, len(strengths) - 1)]) if i != first), first)
        return {data.feature_names[column]: [array[:, column] for array in data] for column in (first, second)}

    def summary(self) -> dict[str, Any]:
        """The numbers, as JSON data; an infinite or unknown number is None."""
        koopman, data, bootstrap, featurizer = (
            self.koopman,
            self.kinetics.data,
            self.bootstrap,
            self.model.provenance.featurizer,
        )

        def bounds(quantity: str) -> Any:
            return bootstrap and plain(np.transpose(bootstrap.interval(quantity)))

        return {
            "n_states": koopman.n_states,
            "lagtime_frames": koopman.lagtime,
            "timestep_ps": self.timestep_ps,
            "timescales_frames": plain(koopman.timescales()),
            "timescales_frames_95": bounds("timescales"),
            "lower_bounds": lower_bounds(koopman, self.events).tolist(),
            "held_out_timescales_frames": plain(self.model.held_out_timescales),
            "confirmed": self.model.confirmed.tolist(),
            "events": self.events.counts,
            "stationary_distribution": plain(koopman.stationary_distribution),
            "stationary_distribution_95": bounds("stationary_distribution"),
            "koopman_matrix": plain(koopman.koopman_matrix),
            "symmetrised_share": koopman.symmetrised_share,
            "ck_test_passed": self.ck_test and self.ck_test.passed,
            "validation_score": plain(self.model.history.validation_score),
            "warnings": self.warnings,
            "data": {
                "files": list(dict.fromkeys(map(str, data.sources or ()))),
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
    """Numbers as JSON data, in which those that are not finite become None."""
    return np.where(np.isfinite(values), values, np.array(None)).tolist()

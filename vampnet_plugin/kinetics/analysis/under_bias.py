"""Populations from a biased run, which has no physical kinetics."""

from dataclasses import replace

import numpy as np

from vampnet_plugin.data.bias import sharing
from vampnet_plugin.data.frames import Frames
from vampnet_plugin.data.trajectories import run_weights, shares_bias
from vampnet_plugin.kinetics.analysis.kinetics import Kinetics
from vampnet_plugin.kinetics.analysis.reweighting import Reweighting
from vampnet_plugin.kinetics.blocks import Resampling, block_weights
from vampnet_plugin.kinetics.estimators import plain
from vampnet_plugin.kinetics.estimators.biased import BiasedEstimation
from vampnet_plugin.kinetics.model import NO_KINETICS, KineticModel
from vampnet_plugin.kinetics.uncertainty import Bounds, Uncertainty
from vampnet_plugin.kinetics.validation.bootstrap import Bootstrap
from vampnet_plugin.kinetics.validation.diagnostics import FEW_WEIGHTED_FRAMES, effective_frames
from vampnet_plugin.kinetics.wording import each_state
from vampnet_plugin.support.arrays import Array
from vampnet_plugin.support.display import Record, TextTable, cells, record
from vampnet_plugin.support.exceptions import listing
from vampnet_plugin.support.units import Lag

BLOCK_TIMESCALES = 10
FEWEST_BLOCKS = 8
MOST_BLOCKS = 100
FEW_STATE_FRAMES = 20
NOTICEABLE_KT = 0.2


class BiasedBootstrap(Bootstrap):
    """The sampling error of populations and free energies."""

    def interval(self, quantity: str = "stationary_distribution", confidence: float = 0.95) -> Bounds:
        """Lower and upper bounds of "stationary_distribution" or "free_energies"."""
        if quantity in ("timescales", "koopman_matrix"):
            raise ValueError(f"{NO_KINETICS}. Choose 'stationary_distribution' or 'free_energies'.")
        return super().interval(quantity, confidence)

    def _energy_records(self) -> list[Record]:
        energies = zip(self.prior.free_energies, *self.interval("free_energies"), strict=True)
        return [record("free energy", *energy, "kT", index=state) for state, energy in enumerate(energies)]

    def records(self) -> list[Record]:
        """Return the populations and free energies with their intervals."""
        return self._population_records() + self._energy_records()

    def table(self) -> TextTable:
        """Tabulate the populations and free energies with their intervals."""
        rows = []
        for share, energy in zip(self._population_records(), self._energy_records(), strict=True):
            row = [self.uncertainty.names.title(share["index"])]
            row += cells(share, "{estimate:.1%}", "{low:.1%} to {high:.1%}")
            row += cells(energy, "{estimate:.2f}", "{low:.2f} to {high:.2f}")
            rows.append(row)
        header = ["", "unbiased population", "95 % interval", "free energy (kT)", "95 % interval"]
        return TextTable(self._title, header, rows, [f"{NO_KINETICS}."])


class BiasedKinetics(Kinetics):
    """The analyses of a biased run: populations, equilibrium averages and structures."""

    _estimation_class = BiasedEstimation
    _bootstrap_class = BiasedBootstrap

    @property
    def _weights(self) -> Array:
        return self.observations.relative_weights(slice(None))

    def _n_blocks(self, block_length: Lag | None) -> int:
        """Blocks must be longer than the slowest process of the run as it was simulated."""
        n_frames = len(self.observations.rows)
        if block_length is not None:
            return max(2, n_frames // self.observations.frames(block_length))
        as_simulated = replace(self.observations, weights=None).sampled
        slowest = plain.estimate(as_simulated, reversible=False).timescales().max(initial=1.0)
        return int(np.clip(n_frames / (BLOCK_TIMESCALES * slowest), FEWEST_BLOCKS, MOST_BLOCKS))

    def uncertainty(
        self, n_samples: int = 200, seed: int | None = 0, lagtime: Lag | None = None, block_length: Lag | None = None
    ) -> Uncertainty:
        """Resample blocks that each hold equally many frames with any weight."""
        n_blocks = self._n_blocks(block_length)
        weighted = np.flatnonzero(self._weights)
        starts = weighted[np.arange(n_blocks) * len(weighted) // n_blocks]
        n_effective = effective_frames(np.add.reduceat(self._weights, starts))
        samples = block_weights(n_blocks, n_samples, seed, n_effective)
        resampling = Resampling(np.append(starts, len(self._weights)), np.vstack([np.ones(n_blocks), samples]))
        models = self.estimation.models(self.observations.frames(lagtime), resampling)
        return Uncertainty(models, resampling, names=self.observations.names)

    def _reweighting(self, n_samples: int, seed: int | None, lagtime: Lag | None = None) -> Reweighting:
        return Reweighting(self.estimation, self.uncertainty(n_samples, seed, lagtime))

    def doubts(self, model: KineticModel) -> list[str]:
        """Return nothing, since the processes are those under the bias."""
        return []

    def findings(self) -> list[str]:
        """Warn of few effective frames, and of states that the runs do not keep returning to."""
        return self._weight_findings() + self._visit_findings() + self._sharing_findings()

    def _weight_findings(self) -> list[str]:
        total = effective_frames(self._weights)
        if total < FEW_WEIGHTED_FRAMES:
            return [
                f"The weights are so uneven that only about {total:.0f} effective frames count, so the populations are "
                "uncertain. Check the temperature and the energy unit, leave out a longer transient, or simulate more."
            ]
        sizes = [effective_frames(self._weights[self.estimation.states == state]) for state in range(self.n_states)]
        if few := [state for state, size in enumerate(sizes) if size < FEW_STATE_FRAMES]:
            return [f"{each_state(few)} rests on fewer than {FEW_STATE_FRAMES} effective frames. Simulate more."]
        return []

    def _visit_findings(self) -> list[str]:
        dtrajs = Frames(self.data).split(self.estimation.states)
        most_miss_a_state = np.mean([len(np.unique(each)) < self.n_states for each in dtrajs]) > 0.5
        if len(dtrajs) > 1 and most_miss_a_state and not self.data.provenance.shared_bias:
            return [
                "Most runs miss a state, so the populations are right only if all runs felt one bias. If they did, "
                "load them with shared_bias=True (--shared-bias yes). For umbrella windows, use vp.tram."
            ]
        events = self.events()
        rare = np.flatnonzero(events.are_few(self.model))
        if not len(rare):
            return []
        return [
            f"Even with the bias, the run makes only {events.counts[rare[0]]} round trip(s) to state "
            f"{listing(events.rare_states[rare[0]])}, so the population there has not converged. Simulate more."
        ]

    def _sharing_findings(self) -> list[str]:
        """Warn if the user has not said whether the runs share their bias, although the populations depend on it."""
        if (runs := run_weights(self.data)) is None or self.data.provenance.shared_bias is not None:
            return []

        def populations(run_weights: list[Array]) -> Array:
            sums = np.bincount(self.estimation.states, np.concatenate(run_weights), self.n_states)
            return np.asarray(np.maximum(sums / sums.sum(), 1e-300))

        together = populations(sharing.together(runs))
        apart = populations(sharing.apart(runs))
        gaps = np.log(together / apart)
        state = int(np.abs(gaps).argmax())
        if abs(gaps[state]) < NOTICEABLE_KT:
            return []
        used = "to share one" if shares_bias(self.data) else "not to, since their biases differ at the same features"
        return [
            f"State {state} holds {together[state]:.1%} if the runs share one bias, as multiple walkers do, and "
            f"{apart[state]:.1%} if each has its own. They are taken {used}. Say which is right with shared_bias=True "
            "or False (--shared-bias)."
        ]


def kinetics_class(is_biased: bool) -> type[Kinetics]:
    """Return the class whose analyses suit the data."""
    return BiasedKinetics if is_biased else Kinetics

"""Populations from a biased run, which has no physical kinetics."""

import copy
from typing import Any, NoReturn

import numpy as np

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.bias import sharing
from vampnet_plugin.data.frames import Frames
from vampnet_plugin.data.units import Lag
from vampnet_plugin.display import Record, TextTable, record
from vampnet_plugin.exceptions import listing
from vampnet_plugin.kinetics.analysis.kinetics import Kinetics
from vampnet_plugin.kinetics.analysis.reweighting import Reweighting
from vampnet_plugin.kinetics.estimation.blocks import Resampling, block_weights
from vampnet_plugin.kinetics.estimation.koopman import KoopmanModel, estimate
from vampnet_plugin.kinetics.estimation.moments import Moments
from vampnet_plugin.kinetics.validation.bootstrap import Bootstrap
from vampnet_plugin.kinetics.validation.diagnostics import FEW_WEIGHTED_FRAMES
from vampnet_plugin.kinetics.validation.events import FEW_EVENTS, Events

NO_KINETICS = "The run is biased, so its timescales and rates are not physical"
BLOCK_TIMESCALES, FEWEST_BLOCKS, MOST_BLOCKS = 10, 8, 100
FEW_STATE_FRAMES = 20
NOTICEABLE_KT = 0.2


class Equilibrium(KoopmanModel):
    """The slow functions of a biased run with its unbiased ``populations``. Its timescales are NaN."""

    def __init__(self, moments: Moments, populations: Array) -> None:
        super().__init__(moments.symmetrised(), reversible=True)
        self.stationary_distribution = populations

    def timescales(self, k: int | None = None) -> Array:
        """Return no physical timescales, since the bias has changed them."""
        return super().timescales(k) * np.nan


class BiasedBootstrap(Bootstrap):
    """The sampling error of populations and free energies."""

    def interval(self, quantity: str = "stationary_distribution", confidence: float = 0.95) -> tuple[Array, Array]:
        """Lower and upper bounds of "stationary_distribution" or "free_energies"."""
        if quantity in ("timescales", "koopman_matrix"):
            raise ValueError(f"{NO_KINETICS}. Choose 'stationary_distribution' or 'free_energies'.")
        return super().interval(quantity, confidence)

    def records(self) -> list[Record]:
        """Return the populations and free energies with their intervals."""
        energies = zip(self.prior.free_energies, *self.interval("free_energies"), strict=True)
        return self._population_records() + [record("free energy", *e, "kT", index=i) for i, e in enumerate(energies)]

    def table(self) -> TextTable:
        """Tabulate the populations and free energies with their intervals."""
        prior = self.prior
        columns = prior.stationary_distribution, *self.interval(), prior.free_energies, *self.interval("free_energies")
        rows = [
            [f"state {i}", f"{share:.1%}", f"{low:.1%} to {high:.1%}", f"{energy:.2f}", f"{least:.2f} to {most:.2f}"]
            for i, (share, low, high, energy, least, most) in enumerate(zip(*columns, strict=True))
        ]
        header = ["", "unbiased population", "95 % interval", "free energy (kT)", "95 % interval"]
        return TextTable(
            f"Bootstrap: {len(self.samples)} samples of {self.n_blocks} blocks", header, rows, [f"{NO_KINETICS}."]
        )


def _effective(weights: Array) -> float:
    """Return Kish's ``sum(w)^2 / sum(w^2)``: the number of equally weighted frames that would do as well."""
    return float(weights.sum() ** 2 / max(weights @ weights, 1e-300))


class BiasedKinetics(Kinetics):
    """A state's population is the weight of the frames for which it is the most probable one.

    The stationary distribution of a Koopman matrix would undo the weights, since that matrix moves under the bias.
    """

    weights: Array

    def require_dynamics(self) -> NoReturn:
        """Raise an error, since a biased run has no physical dynamics."""
        raise ValueError(
            f"{NO_KINETICS}. model.bootstrap gives populations; for rates, add unbiased runs and use vp.tram."
        )

    def _sums(self, n_blocks: int) -> Array:
        """Return the weight in each state, for blocks of equally many frames that have any."""
        states, n_states = np.concatenate(self.dtrajs())[self.weights > 0], self.rows[0:1].shape[1]
        places = np.arange(len(states)) * n_blocks // len(states) * n_states + states
        return np.bincount(places, self.weights[self.weights > 0], n_blocks * n_states).reshape(n_blocks, n_states)

    def koopman(self, lagtime: Lag | None = None) -> Equilibrium:
        """Return a model that has the populations, and no timescales."""
        (sums,) = self._sums(1)
        return Equilibrium(self.moments(self.frames(lagtime)).combine(), sums / sums.sum())

    def resample(
        self, n_samples: int = 200, seed: int | None = 0, lagtime: Lag | None = None, block_length: Lag | None = None
    ) -> Bootstrap:
        """Resample blocks that are longer than the slowest process of the run as it was simulated."""
        prior, plain = self.koopman(lagtime), Kinetics(self.rows, self.data, self.lagtime)
        slowest = estimate(plain.moments(self.lagtime).combine(), False).timescales().max(initial=1.0)
        n_blocks = int(np.clip(len(self.rows) / (BLOCK_TIMESCALES * slowest), FEWEST_BLOCKS, MOST_BLOCKS))
        sums = self._sums(n_blocks if block_length is None else max(2, len(self.rows) // self.frames(block_length)))
        weights, samples = block_weights(len(sums), n_samples, seed, _effective(sums.sum(axis=1))), []
        for totals in weights @ sums:
            samples.append(copy.copy(prior))
            samples[-1].stationary_distribution = totals / totals.sum()
        counted = np.flatnonzero(self.weights > 0)
        edges = np.append(counted[-(-np.arange(len(sums)) * len(counted) // len(sums))], len(self.rows))
        return BiasedBootstrap.of([prior, *samples], Resampling(edges, np.vstack([np.ones(len(sums)), weights])))

    def reweighting(self, n_samples: int = 200, seed: int | None = 0, lagtime: Lag | None = None) -> Reweighting:
        """Return no further reweighting, since the weights of the bias already give equilibrium."""
        return Reweighting(self, self.resample(n_samples, seed, lagtime), None)

    def bootstrap(self, *arguments: Any, **options: Any) -> Bootstrap:
        """Return the uncertainty of populations and free energies."""
        return self.resample(*arguments, **options)

    def equilibrium_weights(self, lagtime: Lag | None = None) -> list[Array]:
        """Return the weights that undo the bias."""
        return Frames(self.data).split(self.weights / self.weights.sum())

    def findings(self, model: KoopmanModel, events: Events) -> list[str]:
        """Warn of few effective frames, and of states that the runs do not keep returning to."""
        dtrajs, findings = self.dtrajs(), []
        states = np.concatenate(dtrajs)
        sizes = [_effective(self.weights[states == state]) for state in range(model.n_states)]
        if (total := _effective(self.weights)) < FEW_WEIGHTED_FRAMES:
            findings.append(
                f"The weights are so uneven that only about {total:.0f} effective frames count, so the populations are "
                "uncertain. Check the temperature and the energy unit, leave out a longer transient, or simulate more."
            )
        elif few := [state for state, size in enumerate(sizes) if size < FEW_STATE_FRAMES]:
            findings.append(
                f"State {listing(few)} rests on fewer than {FEW_STATE_FRAMES} effective frames. Simulate more."
            )
        misses_states = np.mean([len(np.unique(each)) < model.n_states for each in dtrajs]) > 0.5
        if len(dtrajs) > 1 and misses_states and not self.data.provenance.shared_bias:
            findings.append(
                "Most runs miss a state, so the populations are right only if all runs felt one bias. If they did, "
                "load them with shared_bias=True (--shared-bias yes). For umbrella windows, use vp.tram."
            )
        elif rare := [p for p in np.flatnonzero(model.is_resolved) if events.counts[p] < FEW_EVENTS]:
            findings.append(
                f"Even with the bias, the run makes only {events.counts[rare[0]]} round trip(s) to state "
                f"{listing(events.rare_states[rare[0]])}, so the population there has not converged. Simulate more."
            )
        return findings + self._sharing_findings(states, model.n_states)

    def _sharing_findings(self, states: Array, n_states: int) -> list[str]:
        """Warn if the user has not said whether the runs share their bias, although the populations depend on it."""
        if (runs := self.data.run_weights) is None or self.data.provenance.shared_bias is not None:
            return []
        sums = [np.bincount(states, np.concatenate(rule(runs)), n_states) for rule in (sharing.together, sharing.apart)]
        together, apart = (np.maximum(each / each.sum(), 1e-300) for each in sums)
        state = int(np.abs(gaps := np.log(together / apart)).argmax())
        if abs(gaps[state]) < NOTICEABLE_KT:
            return []
        used = "to share one" if self.data.shares_bias else "not to, since their biases differ at the same features"
        return [
            f"State {state} holds {together[state]:.1%} if the runs share one bias, as multiple walkers do, and "
            f"{apart[state]:.1%} if each has its own. They are taken {used}. Say which is right with shared_bias=True "
            "or False (--shared-bias)."
        ]


def kinetics_class(is_biased: bool) -> type[Kinetics]:
    """Return the class whose analyses suit the data."""
    return BiasedKinetics if is_biased else Kinetics

"""All kinetic analyses of one set of memberships."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from deeptime.util.validation import ImpliedTimescales, implied_timescales

from vampnet_plugin.arrays import Array, Indices, Rows
from vampnet_plugin.data.checks import frame_weights
from vampnet_plugin.data.frames import Frames, spans
from vampnet_plugin.data.pairs import Pairs
from vampnet_plugin.data.trajectories import Trajectories
from vampnet_plugin.data.units import Lag
from vampnet_plugin.exceptions import as_list, warn, whole_number
from vampnet_plugin.kinetics import bootstrap as resampling
from vampnet_plugin.kinetics import diagnostics
from vampnet_plugin.kinetics.bootstrap import Bootstrap
from vampnet_plugin.kinetics.chapman_kolmogorov import TOLERANCE, CKTest, run_test
from vampnet_plugin.kinetics.events import Events, count_events
from vampnet_plugin.kinetics.held_out import HeldOut
from vampnet_plugin.kinetics.koopman import EPSILON, KoopmanModel, estimate
from vampnet_plugin.kinetics.moments import CHUNK_PAIRS, Moments, block_moments
from vampnet_plugin.kinetics.msm import MAX_STATES, KoopmanMSM, Restricted, Sharpened, connected_states, to_msm
from vampnet_plugin.kinetics.verdicts import DRIFT, Evidence, lag_drifts

DRIFT_MULTIPLE = 4
DEFAULT_MULTIPLES = (1, 2, 3, 4, 5)


class Kinetics:
    """The memberships of one data set, ready for any number of analyses. Made by ``model.kinetics(data)``.

    Lags are in frames, or times such as ``"10 ps"`` where the time step is known.
    """

    def __init__(
        self,
        memberships: Rows,
        data: Trajectories,
        lagtime: int,
        reversible: bool = False,
        weights: Any = None,
        transform: Callable[..., Any] | None = None,
        held_out: HeldOut | None = None,
        later_lags: Sequence[int] = (),
    ) -> None:
        self.rows, self.data, self.lagtime, self.reversible = memberships, data, lagtime, reversible
        self.weights, self._transform = frame_weights(weights, data), transform
        self.held_out, self.later_lags = held_out, later_lags

    def _pairs(self, lagtime: int) -> Pairs:
        if self.data.paired and lagtime != self.lagtime:
            raise ValueError("Loose time-lagged pairs hold only one lag. Pass the trajectories to analyse others.")
        return self.data.pairs(lagtime)

    def require_dynamics(self) -> None:
        """Refuse where there are no timescales to speak of."""
        if self.rows[0:1].shape[1] == 1:
            raise ValueError("A model with a single state has no kinetics to analyse.")

    def _frames(self, lag: Lag | None) -> int:
        return self.lagtime if lag is None else self.data.lag_in_frames(lag)

    def moments(self, lagtime: int, edges: Indices | None = None, with_third: bool = False) -> Moments:
        """The moments of each block between ``edges``, or of all the data as one block."""
        return block_moments(
            self.rows, self._pairs(lagtime), lagtime, edges, self.weights, with_third or self.reversible
        )

    def koopman(self, lagtime: Lag | None = None) -> KoopmanModel:
        """The Koopman model at a lag, by default the network's."""
        return estimate(self.moments(self._frames(lagtime)).combine(), self.reversible, self._transform)

    def events(self, model: KoopmanModel | None = None) -> Events:
        """How often the data shows each process."""
        return count_events(model or self.koopman(), self.rows, self._pairs(self.lagtime))

    def resampled(
        self,
        lagtimes: list[int],
        n_samples: int,
        seed: int | None,
        slowest: float | None = None,
        block_length: int | None = None,
    ) -> list[Any]:
        """Models at these lags; with samples, all lags weight the same blocks alike."""
        self.require_dynamics()
        for lagtime in lagtimes:
            self._pairs(lagtime)
        if whole_number("n_samples", n_samples, 0) == 0:
            return [self.koopman(lagtime) for lagtime in lagtimes]
        slowest = self.koopman(lagtimes[0]).timescales()[0] if slowest is None else slowest
        pairs = self._pairs(lagtimes[0])
        edges = resampling.block_edges(pairs, max(slowest, lagtimes[-1]), block_length, self.weights)
        n_effective = resampling.effective_blocks(pairs, edges, self.weights)
        weights = resampling.block_weights(len(edges) - 1, n_samples, seed, n_effective)
        return [
            Bootstrap.from_blocks(self.moments(lagtime, edges), weights, self.reversible, self._transform)
            for lagtime in lagtimes
        ]

    def bootstrap(
        self, n_samples: int = 200, seed: int | None = 0, lagtime: Lag | None = None, block_length: Lag | None = None
    ) -> Bootstrap:
        """The uncertainty of timescales, populations and the Koopman matrix. Warns of doubtful processes."""
        result = self.resample(n_samples, seed, lagtime, block_length)
        assert result.events is not None
        for finding in self.evidence(result.prior, result.events).findings():
            warn(finding)
        return result

    def resample(
        self, n_samples: int = 200, seed: int | None = 0, lagtime: Lag | None = None, block_length: Lag | None = None
    ) -> Bootstrap:
        """:meth:`bootstrap` without its warnings."""
        length = None if block_length is None else self._frames(block_length)
        samples, lags = whole_number("n_samples", n_samples, 2), [self._frames(lagtime)]
        if self.held_out is not None and len(self.held_out.samples):
            lags = sorted({*lags, self._longer_lag(lags[0])})
        lags = sorted({*lags, *(lag for lag in self.later_lags if lags[0] < lag <= self.longest_lag())})
        results: list[Bootstrap] = self.resampled(lags, samples, seed, block_length=length)
        result, *longer = results
        result.events, result.timestep_ps = self.events(result.prior), self.data.timestep_ps
        result.held_out, result.longer = self.held_out, tuple(longer)
        return result

    def _longer_lag(self, lagtime: int) -> int:
        """The lag at which timescales are checked for convergence; ``lagtime`` if the data allows no longer one."""
        return lagtime * (1 if self.data.paired else int(np.clip(self.longest_lag() // lagtime, 1, DRIFT_MULTIPLE)))

    def longest_lag(self) -> int:
        """Beyond this lag too few independent pairs remain."""
        return int(min(np.quantile(self.data.lengths, 0.9, method="higher") // 2, sum(self.data.lengths) // 50))

    def implied_timescales(
        self, lagtimes: Iterable[Lag] | None = None, n_samples: int = 200, seed: int | None = 0
    ) -> ImpliedTimescales:
        """Timescales against the lag, by default up to twenty times the network's."""
        if lagtimes is None:
            longest = max(self.lagtime, min(20 * self.lagtime, self.longest_lag()))
            lagtimes = [self.lagtime, *np.geomspace(max(1, self.lagtime // 5), longest, 8).round().astype(int)]
        lags = sorted({self._frames(lag) for lag in as_list(lagtimes, "lagtimes")})
        result = implied_timescales(self.resampled(lags, n_samples, seed))
        result.timestep_ps = self.data.timestep_ps
        return result

    def default_multiples(self, lagtime: Lag | None = None) -> list[int]:
        """The multiples of a lag, up to five, that the trajectories are long enough for."""
        base = self._frames(lagtime)
        if self.data.paired or 2 * base >= max(self.data.lengths):
            return [1]
        return [m for m in DEFAULT_MULTIPLES if m <= 2 or m * base <= self.longest_lag()]

    def ck_test(
        self,
        multiples: Iterable[int] | None = None,
        lagtime: Lag | None = None,
        n_samples: int = 200,
        seed: int | None = 0,
        tolerance: float = TOLERANCE,
    ) -> CKTest:
        """Whether the model at one lag predicts the data at multiples of it."""
        base = self._frames(lagtime)
        wanted = self.default_multiples(base) if multiples is None else as_list(multiples, "multiples")
        factors = sorted({whole_number("Each multiple", multiple) for multiple in wanted})
        if factors == [1]:
            raise ValueError("The test needs a multiple above 1, and trajectories longer than that many lags.")
        models = self.resampled([base * factor for factor in sorted({1, *factors})], n_samples, seed)
        result = run_test(models[0], models[-len(factors) :], tolerance)
        result.timestep_ps = self.data.timestep_ps
        return result

    def to_msm(self, lagtime: Lag | None = None, reversible: bool = True) -> KoopmanMSM:
        """A deeptime Markov state model over the same states, or over the largest connected set of them."""
        self.require_dynamics()
        lag, n_states = self._frames(lagtime), self.rows[0:1].shape[1]
        if n_states > MAX_STATES:
            raise ValueError(
                f"to_msm handles up to {MAX_STATES} states, not {n_states}. Estimate an MSM from model.dtrajs(data)."
            )
        part, counts = self, self._counts(lag)
        states = connected_states(counts)
        if len(states) < n_states:
            part = self._within(states, lag)
            counts = part._counts(lag)
        moments = part.moments(lag, with_third=reversible).combine()
        msm = to_msm(counts, estimate(moments, reversible), estimate(moments, self.reversible and reversible), states)
        msm.timestep_ps = self.data.timestep_ps
        return msm

    def _counts(self, lagtime: int) -> Moments:
        return block_moments(Sharpened(self.rows), self._pairs(lagtime), lagtime, weights=self.weights).combine()

    def _within(self, states: Array, lagtime: int) -> "Kinetics":
        """The kinetics of the pairs that start and end in these states."""
        is_inside = self._per_frame(lambda rows: np.isin(rows.argmax(axis=1), states))
        is_kept = is_inside & np.roll(is_inside, -self._pairs(lagtime).offset)
        weights = is_kept * (1.0 if self.weights is None else self.weights)
        return Kinetics(Restricted(self.rows, states), self.data, self.lagtime, self.reversible, weights)

    def evidence(self, model: KoopmanModel, events: Events) -> Evidence:
        """What speaks for and against each process of ``model``, a Koopman model of this data."""
        longer, drifts = self._longer_lag(model.lagtime), np.zeros(model.n_states - 1)
        if longer > model.lagtime:
            early, late = model.timescales(), self.koopman(longer).timescales()
            # Resampling is only needed to tell a visible drift from noise.
            if not np.allclose(late[early > longer / 2], early[early > longer / 2], rtol=DRIFT, atol=0):
                drifts = lag_drifts(*self.resampled([model.lagtime, longer], 200, 0, early[0]))
        held_out = (self.held_out if model.lagtime == self.lagtime else None) or HeldOut.unknown(len(drifts))
        return Evidence(model, events, held_out, drifts, longer, self.data.timestep_ps)

    def findings(self, model: KoopmanModel, events: Events) -> list[str]:
        """What is doubtful about ``model``, the Koopman model of this data."""
        findings = diagnostics.state_findings(model) + self.evidence(model, events).findings()
        return findings + ([] if self.weights is None else diagnostics.weight_findings(self.weights))

    @property
    def memberships(self) -> list[Array]:
        """The ``(frames, states)`` memberships of each trajectory."""
        return Frames(self.data).split(self.rows[0 : len(self.rows)])

    def _per_frame(self, function: Callable[[Array], Array]) -> Array:
        return np.concatenate([function(self.rows[rows]) for rows in spans(len(self.rows), CHUNK_PAIRS)])

    def dtrajs(self) -> list[Array]:
        """Each frame's most probable state, for deeptime's discrete estimators."""
        return Frames(self.data).split(self._per_frame(lambda rows: rows.argmax(axis=1).astype(np.int32)))

    def equilibrium_weights(self, lagtime: Lag | None = None) -> list[Array]:
        """Frame weights, summing to one over all trajectories, that turn averages into equilibrium averages."""
        moments = self.moments(self._frames(lagtime), with_third=True).combine()
        # Unlike the pairs' weights, these must also cover each trajectory's last frames.
        n, given = (
            moments.n_states,
            np.ones(len(self.rows)) if self.weights is None else self.weights / self.weights.max(),
        )
        overlap = block_moments(self.rows, Pairs([len(self.rows)], 0), 0, weights=self.weights).second[0, :n, :n]
        populations = estimate(moments, reversible=True).stationary_distribution
        coefficients = np.linalg.lstsq(overlap, populations, rcond=EPSILON)[0]
        weights = given * self._per_frame(lambda rows: rows @ coefficients)
        negative = -weights[weights < 0].sum()
        if negative > 0.01:
            warn(f"Negative weights of {negative:.0%} in all were set to zero: the data is too far from equilibrium.")
        weights = np.maximum(weights, 0)
        return Frames(self.data).split(weights / weights.sum())

"""All kinetic analyses of one set of memberships."""

from collections.abc import Callable, Iterable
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
from vampnet_plugin.kinetics.koopman import EPSILON, KoopmanModel, estimate
from vampnet_plugin.kinetics.moments import CHUNK_PAIRS, Moments, block_moments
from vampnet_plugin.kinetics.msm import KoopmanMSM, Sharpened, to_msm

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
    ) -> None:
        self.rows, self.data, self.lagtime, self.reversible = memberships, data, lagtime, reversible
        self.weights, self._transform = frame_weights(weights, data), transform

    def _pairs(self, lagtime: int) -> Pairs:
        if self.data.paired and lagtime != self.lagtime:
            raise ValueError("Loose time-lagged pairs hold only one lag. Pass the trajectories to analyse others.")
        return self.data.pairs(lagtime)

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

    def _resampled(
        self,
        lagtimes: list[int],
        n_samples: int,
        seed: int | None,
        slowest: float | None = None,
        block_length: int | None = None,
    ) -> list[Any]:
        """Models at these lags; with samples, all lags weight the same blocks alike."""
        for lagtime in lagtimes:
            self._pairs(lagtime)
        if whole_number("n_samples", n_samples, 0) == 0:
            return [self.koopman(lagtime) for lagtime in lagtimes]
        slowest = self.koopman(lagtimes[0]).timescales()[0] if slowest is None else slowest
        edges = resampling.block_edges(self._pairs(lagtimes[0]), max(slowest, lagtimes[-1]), block_length)
        weights = resampling.block_weights(len(edges) - 1, n_samples, seed)
        return [
            Bootstrap.from_blocks(self.moments(lagtime, edges), weights, self.reversible, self._transform)
            for lagtime in lagtimes
        ]

    def bootstrap(
        self, n_samples: int = 200, seed: int | None = 0, lagtime: Lag | None = None, block_length: Lag | None = None
    ) -> Bootstrap:
        """The sampling error of timescales, populations and the Koopman matrix. Warns of few events."""
        length = None if block_length is None else self._frames(block_length)
        samples = whole_number("n_samples", n_samples, 2)
        result: Bootstrap = self._resampled([self._frames(lagtime)], samples, seed, block_length=length)[0]
        result.events, result.timestep_ps = self.events(result.prior), self.data.timestep_ps
        for finding in diagnostics.event_findings(result.prior, result.events):
            warn(finding)
        return result

    def _longest_lag(self) -> int:
        """Beyond this lag too few independent pairs remain."""
        return int(min(np.quantile(self.data.lengths, 0.9, method="higher") // 2, sum(self.data.lengths) // 50))

    def implied_timescales(
        self, lagtimes: Iterable[Lag] | None = None, n_samples: int = 200, seed: int | None = 0
    ) -> ImpliedTimescales:
        """Timescales against the lag, by default up to twenty times the network's."""
        if lagtimes is None:
            longest = max(self.lagtime, min(20 * self.lagtime, self._longest_lag()))
            lagtimes = [self.lagtime, *np.geomspace(max(1, self.lagtime // 5), longest, 8).round().astype(int)]
        lags = sorted({self._frames(lag) for lag in as_list(lagtimes, "lagtimes")})
        result = implied_timescales(self._resampled(lags, n_samples, seed))
        result.timestep_ps = self.data.timestep_ps
        return result

    def default_multiples(self) -> list[int]:
        """The multiples of the lag, up to five, that the trajectories are long enough for."""
        if self.data.paired or 2 * self.lagtime >= max(self.data.lengths):
            return [1]
        return [m for m in DEFAULT_MULTIPLES if m <= 2 or m * self.lagtime <= self._longest_lag()]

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
        wanted = self.default_multiples() if multiples is None else as_list(multiples, "multiples")
        factors = sorted({whole_number("Each multiple", multiple) for multiple in wanted})
        if factors == [1]:
            raise ValueError("The test needs a multiple above 1, and trajectories longer than that many lags.")
        models = self._resampled([base * factor for factor in sorted({1, *factors})], n_samples, seed)
        result = run_test(models[0], models[-len(factors) :], tolerance)
        result.timestep_ps = self.data.timestep_ps
        return result

    def to_msm(self, lagtime: Lag | None = None, reversible: bool = True) -> KoopmanMSM:
        """A deeptime Markov state model over the same states."""
        moments = self.moments(self._frames(lagtime), with_third=reversible).combine()
        counts = block_moments(
            Sharpened(self.rows), self._pairs(moments.lagtime), moments.lagtime, weights=self.weights
        )
        msm = to_msm(counts.combine(), estimate(moments, reversible), estimate(moments, self.reversible and reversible))
        msm.timestep_ps = self.data.timestep_ps
        return msm

    def findings(self, model: KoopmanModel, events: Events) -> list[str]:
        """What is doubtful about ``model``, the Koopman model of this data."""
        findings = diagnostics.state_findings(model) + diagnostics.event_findings(model, events)
        if self.weights is not None:
            findings += diagnostics.weight_findings(self.weights)
        longer = min(DRIFT_MULTIPLE, self._longest_lag() // self.lagtime) * self.lagtime
        if longer > self.lagtime and not self.data.paired:
            early, late = model.timescales(), self.koopman(longer).timescales()
            # Resampling is only needed to tell a visible drift from noise.
            if not np.allclose(late[early > longer / 2], early[early > longer / 2], rtol=diagnostics.DRIFT, atol=0):
                findings += diagnostics.drift_findings(*self._resampled([self.lagtime, longer], 200, 0, early[0]))
        return findings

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

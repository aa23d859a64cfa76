"""All kinetic analyses of one set of memberships."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import mdtraj as md
import numpy as np
from deeptime.util.validation import ImpliedTimescales, implied_timescales

from vampnet_plugin.arrays import Array, Indices, Rows
from vampnet_plugin.data.files import PathLike
from vampnet_plugin.data.frames import Frames
from vampnet_plugin.data.pairs import Pairs
from vampnet_plugin.data.structures import write_restarts
from vampnet_plugin.data.trajectories import Trajectories
from vampnet_plugin.data.units import Lag
from vampnet_plugin.exceptions import as_list, warn, whole_number
from vampnet_plugin.kinetics.analysis import interpretation, restarts, sets
from vampnet_plugin.kinetics.analysis.binding import Binding, molar
from vampnet_plugin.kinetics.analysis.description import StateDescriptions
from vampnet_plugin.kinetics.analysis.distributions import Distribution
from vampnet_plugin.kinetics.analysis.observables import Observable, named_values
from vampnet_plugin.kinetics.analysis.projection import tica_coordinates
from vampnet_plugin.kinetics.analysis.rates import PassageTimes, RateAnalysis, Rates
from vampnet_plugin.kinetics.analysis.reweighting import Reweighting
from vampnet_plugin.kinetics.estimation.blocks import NO_RESAMPLING, Resampling
from vampnet_plugin.kinetics.estimation.estimates import Estimates, Finer, Memory
from vampnet_plugin.kinetics.estimation.koopman import EPSILON, KoopmanModel, estimate
from vampnet_plugin.kinetics.estimation.lumping import Lumped
from vampnet_plugin.kinetics.estimation.moments import block_moments
from vampnet_plugin.kinetics.estimation.msm import KoopmanMSM, to_msm
from vampnet_plugin.kinetics.estimation.rate_matrix import circulates, rate_matrix
from vampnet_plugin.kinetics.validation import diagnostics
from vampnet_plugin.kinetics.validation.bootstrap import Bootstrap
from vampnet_plugin.kinetics.validation.chapman_kolmogorov import (
    TOLERANCE,
    CKTest,
    prediction_delay,
    run_corrected_test,
    run_test,
)
from vampnet_plugin.kinetics.validation.events import Events, count_events
from vampnet_plugin.kinetics.validation.held_out import HeldOut
from vampnet_plugin.kinetics.validation.timescales import CorrectedTimescales
from vampnet_plugin.kinetics.validation.verdicts import Drift, Evidence, at_most_three, longer_lag

DEFAULT_MULTIPLES = (1, 2, 3, 4, 5)


class Kinetics(Estimates):
    """The memberships of one data set, ready for any number of analyses. Made by ``model.kinetics(data)``.

    Lags are in frames, or times such as ``"10 ps"`` where the time step is known. Without ``lagtime``, an analysis uses
    the model's own estimate, which may be corrected for memory. With it, it uses the plain estimate at that lag.
    ``n_samples`` and ``seed`` are those of the bootstrap.
    """

    is_one_array = False  # whether the user passed the data as a single array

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
        memory: Memory = False,
        finer: Finer | None = None,
    ) -> None:
        super().__init__(memberships, data, lagtime, reversible, weights, transform, memory, finer)
        self.held_out, self.later_lags = held_out, later_lags
        self._rate_analyses: dict[tuple[int, int | None, Lag | None], RateAnalysis] = {}

    def lumped(self, groups: Indices) -> "Kinetics":
        """Return the kinetics of unions of these states, given the union that each belongs to."""
        rows = Lumped(self.rows, groups)
        return type(self)(
            rows, self.data, self.lagtime, self.reversible, self.weights, self._transform, finer=Finer(self, groups)
        )

    def events(self, model: KoopmanModel | None = None) -> Events:
        """Count how often the data shows each process."""
        return count_events(model or self.koopman(), self.rows, self.pairs(self.lagtime).frame_offsets)

    def _resampling(
        self, lagtime: Lag | None, longest: int, n_samples: int, seed: int | None, block_length: Lag | None = None
    ) -> Resampling:
        """Return blocks that suit the model at ``lagtime`` and any lag up to ``longest``."""
        self.require_dynamics()
        self.pairs(longest)
        if whole_number("n_samples", n_samples, 0) == 0:
            return NO_RESAMPLING
        model, length = self.koopman(lagtime), None if block_length is None else self.frames(block_length)
        memory_time = max(model.timescales()[0], longest, 2 * model.delays.max())
        return self.resampling(model.lagtime, memory_time, n_samples, seed, length)

    def _at_lags(self, lagtimes: list[int], n_samples: int, seed: int | None) -> list[Any]:
        """Return the plain models at ascending lags, or with samples their bootstraps, all from the same blocks."""
        resampling = self._resampling(lagtimes[0], lagtimes[-1], n_samples, seed)
        found = (self.models(lag, resampling) for lag in lagtimes)
        return [Bootstrap.of(models, resampling) if n_samples else models[0] for models in found]

    def bootstrap(
        self, n_samples: int = 200, seed: int | None = 0, lagtime: Lag | None = None, block_length: Lag | None = None
    ) -> Bootstrap:
        """Estimate the uncertainty of the timescales and populations, and warn of any doubts.

        The data is cut into blocks, and each sample gives the blocks random weights. The network stays fixed.

        Parameters
        ----------
        n_samples : int
            The number of bootstrap samples.
        seed : int or None
            Makes the result repeatable.
        lagtime : int or str, optional
            Gives the plain estimate at this lag, in frames or as a time. The default is the model's own estimate.
        block_length : int or str, optional
            In frames, or a time. The default is five of the slowest timescales, if that leaves at least 50 blocks.

        Returns
        -------
        Bootstrap
            Its ``interval(quantity)`` gives the 95 % intervals, with timescales in frames.

        Examples
        --------
        >>> low, high = kinetics.bootstrap().interval("timescales")
        """
        result = self.resample(n_samples, seed, lagtime, block_length)
        assert result.events is not None
        for finding in self.evidence(result.prior, result.events).findings():
            warn(finding)
        return result

    def resample(
        self, n_samples: int = 200, seed: int | None = 0, lagtime: Lag | None = None, block_length: Lag | None = None
    ) -> Bootstrap:
        """Do as :meth:`bootstrap`, without its warnings."""
        self.require_dynamics()
        lag, later = self.frames(lagtime), set()
        if not self.koopman(lagtime).is_corrected:
            later = {each for each in self.later_lags if lag < each <= self.longest_lag()}
            later |= (
                {longer_lag(self, lag)} - {lag} if self.held_out is not None and len(self.held_out.samples) else set()
            )
        resampling = self._resampling(
            lagtime, max(later, default=lag), whole_number("n_samples", n_samples, 2), seed, block_length
        )
        result, *longer = (
            Bootstrap.of(self.models(each, resampling), resampling) for each in (lagtime, *sorted(later))
        )
        result.events, result.timestep_ps = self.events(result.prior), self.data.timestep_ps
        result.held_out, result.longer = self.held_out, tuple(longer)
        if result.prior.is_corrected and self.finer is None and self.delay_scan is not None:
            result.rates_beyond = self.delay_scan.rates_beyond(result.prior.delays)
        return result

    def implied_timescales(
        self, lagtimes: Iterable[Lag] | None = None, n_samples: int = 200, seed: int | None = 0
    ) -> ImpliedTimescales:
        """Estimate the plain timescales at several lags. They should level off.

        Parameters
        ----------
        lagtimes : sequence of int or str, optional
            In frames, or times. The default reaches up to twenty times the model's lag.
        n_samples : int
            The number of bootstrap samples, or zero for none.
        seed : int or None
            Makes the result repeatable.

        Returns
        -------
        deeptime.util.validation.ImpliedTimescales
            In frames. If the model is corrected for memory, its ``corrected`` holds those timescales.
        """
        self.require_dynamics()
        corrected = CorrectedTimescales.of(self)
        if lagtimes is None:
            reach = max(20 * self.lagtime, 4 * self.koopman().delays.max())
            longest = max(self.lagtime, min(reach, self.longest_lag()))
            lagtimes = [self.lagtime, *np.geomspace(max(1, self.lagtime // 5), longest, 8).round().astype(int)]
        lags = sorted({self.frames(lag) for lag in as_list(lagtimes, "lagtimes")})
        result = implied_timescales(self._at_lags(lags, n_samples, seed))
        result.timestep_ps, result.corrected, result.model_lagtime = self.data.timestep_ps, corrected, self.lagtime
        return result

    def default_multiples(self, lagtime: Lag | None = None) -> list[int]:
        """Return the multiples of a lag, up to five, that the trajectories are long enough for."""
        base = self.frames(lagtime)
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
        """Run the Chapman-Kolmogorov test: does the model predict the data at longer times?

        Parameters
        ----------
        multiples : sequence of int, optional
            The times to test, as multiples of the lag or, for a corrected model, of its delay. The default is up to
            five.
        lagtime : int or str, optional
            Gives the plain estimate at this lag, in frames or as a time. The default is the model's own estimate.
        n_samples : int
            The number of bootstrap samples. With zero there is no verdict.
        seed : int or None
            Makes the result repeatable.
        tolerance : float
            A deviation passes if it is within the sampling error plus this share of how far its state has relaxed.

        Returns
        -------
        CKTest
            deeptime's result, with ``passed`` and a ``verdict`` in words.
        """
        self.require_dynamics()
        is_corrected = lagtime is None and self.koopman().is_corrected
        base = prediction_delay(self.koopman()) if is_corrected else self.frames(lagtime)
        if multiples is None:
            multiples = self.default_multiples(base)
            # A corrected model is fitted up to twice its delay, so a test must reach at least one step beyond.
            multiples += [3] if is_corrected and 3 * base < max(self.data.lengths) and not self.data.paired else []
        factors = sorted({whole_number("Each multiple", multiple) for multiple in as_list(multiples, "multiples")})
        if factors == [1]:
            raise ValueError("The test needs a multiple above 1, and trajectories longer than that many lags.")
        if is_corrected:
            resampling = self._resampling(None, base * factors[-1], n_samples, seed)
            result = run_corrected_test(self, sorted({1, *factors}), resampling, tolerance)
        else:
            models = self._at_lags([base * factor for factor in sorted({1, *factors})], n_samples, seed)
            result = run_test(models[0], models[-len(factors) :], tolerance)
        result.timestep_ps = self.data.timestep_ps
        return result

    def rate_matrix(self, lagtime: Lag | None = None) -> Array:
        """Estimate the rates per frame between the states. None is negative, and each row sums to zero.

        Parameters
        ----------
        lagtime : int or str, optional
            Gives the plain estimate at this lag, in frames or as a time. The default is the model's own estimate.

        Returns
        -------
        array of shape (n_states, n_states)
            From the state of each row to that of each column.
        """
        self.require_dynamics()
        model = self.koopman(lagtime)
        return rate_matrix(model, self.passages(model))

    def to_msm(self, lagtime: Lag | None = None, reversible: bool = True) -> KoopmanMSM:
        """Return the rate matrix as a deeptime Markov state model, over the largest connected set of states.

        Parameters
        ----------
        lagtime : int or str, optional
            Gives the plain estimate at this lag, in frames or as a time. The default is the model's own estimate.
        reversible : bool
            If False, the MSM keeps any circulation that the passages show beyond chance.

        Returns
        -------
        KoopmanMSM
            A ``MarkovStateModel`` at the model's lag. Its ``states`` gives the model's state for each of its own.
        """
        self.require_dynamics()
        model = self.koopman(lagtime)
        passages = self.passages(model)
        is_driven = circulates(passages.counts)
        if is_driven and reversible and not self.reversible:
            warn(
                "The dynamics circulate, which a reversible MSM cannot show. If they are driven, pass reversible=False."
            )
        is_balanced = reversible or not is_driven
        msm = to_msm(rate_matrix(model, passages, is_balanced), passages, model, is_balanced)
        msm.timestep_ps = self.data.timestep_ps
        return msm

    def rate_analysis(self, n_samples: int = 200, seed: int | None = 0, lagtime: Lag | None = None) -> RateAnalysis:
        """Return the rate matrix with its bootstrap samples, which all passage times share."""
        self.require_dynamics()
        if (key := (n_samples, seed, lagtime)) not in self._rate_analyses or seed is None:
            self._rate_analyses[key] = RateAnalysis(self, self.resample(n_samples, seed, lagtime))
        return self._rate_analyses[key]

    def reweighting(self, n_samples: int = 200, seed: int | None = 0, lagtime: Lag | None = None) -> Reweighting:
        """Return what computes equilibrium averages, for the data and for the samples of the bootstrap."""
        analysis = self.rate_analysis(n_samples, seed, lagtime)
        populations = np.vstack([analysis.populations, analysis.bootstrap.extreme_populations()])
        return Reweighting(self, analysis.bootstrap, populations)

    def _between(self, source: Any, target: Any, n_samples: int, seed: int | None, lagtime: Lag | None) -> Rates:
        analysis = self.rate_analysis(n_samples, seed, lagtime)
        if not (sets.is_mask(source) or sets.is_mask(target)):
            return analysis.between(source, target)
        masks = sets.masks_of(source, target, self)
        return sets.SetRates(*masks, analysis, self.reweighting(n_samples, seed, lagtime))

    def rates(
        self, source: Any, target: Any, n_samples: int = 200, seed: int | None = 0, lagtime: Lag | None = None
    ) -> Rates:
        """Estimate the passage time, rate, free-energy difference and pathways from ``source`` to ``target``.

        Parameters
        ----------
        source, target : int, sequence of int, or list of boolean arrays
            A state, several states, or a set of your own with one boolean for each frame.
        n_samples : int
            The number of bootstrap samples.
        seed : int or None
            Makes the result repeatable.
        lagtime : int or str, optional
            Gives the plain estimate at this lag, in frames or as a time. The default is the model's own estimate.

        Returns
        -------
        Rates
            It prints in physical units, and has intervals.

        Examples
        --------
        >>> kinetics.rates(0, [1, 2]).mfpt_ps
        >>> kinetics.rates([r > 0.6 for r in rmsd], [r < 0.2 for r in rmsd])
        """
        rates = self._between(source, target, n_samples, seed, lagtime)
        if rates.doubt:
            warn(rates.doubt)
        return rates

    def committor(self, source: Any, target: Any) -> Any:
        """Return each frame's probability of reaching ``target`` before ``source``.

        A state stands for its core, where the membership is above 0.75.

        Parameters
        ----------
        source, target : int, sequence of int, or list of boolean arrays
            A state, several states, or a set of your own with one boolean for each frame.

        Returns
        -------
        array or list of arrays
            One value for each frame, packed like the data.
        """
        self.require_dynamics()
        values = sets.committor(self, *sets.masks_of(source, target, self))
        if n_unknown := np.isnan(values).sum():
            warn(f"The committor of {n_unknown:,} frames is NaN, because no run leads from their state to either set.")
        return self.packed(values)

    def observable(
        self, values: Any, names: Sequence[str] | str | None = None, n_samples: int = 200, seed: int | None = 0
    ) -> Observable:
        """Analyse any per-frame quantity: its means, distribution, autocorrelation and relaxation, with intervals.

        Parameters
        ----------
        values : arrays, function or dict
            One value or row per frame, packed like the data; or a function of an mdtraj trajectory, which gets the
            solute as whole molecules; or a dict of such by name.
        names : str or sequence of str, optional
            For tables and figures.
        n_samples : int
            The number of bootstrap samples.
        seed : int or None
            Makes the result repeatable.

        Returns
        -------
        Observable

        Examples
        --------
        >>> rg = kinetics.observable(mdtraj.compute_rg, "radius of gyration (nm)")
        >>> rg.mean, rg.interval("mean"), rg.autocorrelation(["1 ns", "10 ns"])
        """
        return Observable(self.reweighting(n_samples, seed), *named_values(values, self.data, names))

    def free_energy_profile(
        self, values: Any, bins: Any = 40, name: str | None = None, n_samples: int = 200, seed: int | None = 0
    ) -> Distribution:
        """Return the free energy along one quantity, reweighted to equilibrium.

        Parameters
        ----------
        values : arrays or function
            One value for each frame, as for :meth:`observable`.
        bins : int or array
            The number of bins, or their edges.
        name : str, optional
            For tables and figures.
        n_samples : int
            The number of bootstrap samples.
        seed : int or None
            Makes the result repeatable.

        Returns
        -------
        Distribution
            Its ``free_energies`` are in kT, at the ``centres`` of the bins.
        """
        return self.observable(values, name, n_samples, seed).distribution(bins)

    def describe_states(
        self, n_frames: int = 50, reference: md.Trajectory | None = None, seed: int | None = 0
    ) -> StateDescriptions:
        """Measure the secondary structure, size, exposed surface, RMSD and contacts of each state.

        Parameters
        ----------
        n_frames : int
            The number of frames to draw at random from each state.
        reference : mdtraj.Trajectory, optional
            The structure from which the RMSD is measured. The default is the most central frame of state 0.
        seed : int or None
            Makes the result repeatable.

        Returns
        -------
        StateDescriptions
        """
        return StateDescriptions(self, n_frames, reference, seed)

    def tica_coordinates(self, dim: int = 2) -> Any:
        """Return each frame's slowest TICA components, over which states and free energies can be drawn.

        Parameters
        ----------
        dim : int
            The number of components.

        Returns
        -------
        array or list of arrays
            Of shape (frames, dim), packed like the data.
        """
        return self.packed(tica_coordinates(self, whole_number("dim", dim)))

    def passage_times(self, n_samples: int = 200, seed: int | None = 0, lagtime: Lag | None = None) -> PassageTimes:
        """Estimate the mean first-passage times between all pairs of states, and the lifetime of each state.

        Parameters
        ----------
        n_samples : int
            The number of bootstrap samples.
        seed : int or None
            Makes the result repeatable.
        lagtime : int or str, optional
            Gives the plain estimate at this lag, in frames or as a time. The default is the model's own estimate.

        Returns
        -------
        PassageTimes
            Its ``mfpt`` is in frames, and it prints in physical units.
        """
        return PassageTimes(self.rate_analysis(n_samples, seed, lagtime))

    def binding(
        self,
        bound: Any,
        unbound: Any,
        temperature: float = 300.0,
        concentration: float | str | None = None,
        n_samples: int = 200,
        seed: int | None = 0,
        lagtime: Lag | None = None,
    ) -> Binding:
        """Estimate a ligand's k_on, k_off and standard free energy of binding, for a single site.

        Parameters
        ----------
        bound, unbound : int, sequence of int, or list of boolean arrays
            A state, several states, or a set of your own with one boolean for each frame.
        temperature : float
            In kelvin.
        concentration : float or str, optional
            The ligand's, in mol/L or as in "5 mM". The default is that of all its copies in the mean box.
        n_samples : int
            The number of bootstrap samples.
        seed : int or None
            Makes the result repeatable.
        lagtime : int or str, optional
            Gives the plain estimate at this lag, in frames or as a time. The default is the model's own estimate.

        Returns
        -------
        Binding
            With ``k_on`` in /M/s, ``k_off`` in /s and ``free_energy_kj_per_mol``.
        """
        ligand = molar(concentration, self.data)
        on, off = (self._between(*ends, n_samples, seed, lagtime) for ends in ((unbound, bound), (bound, unbound)))
        binding = Binding(on, off, temperature, *ligand)
        for doubt in filter(None, (binding.on.doubt, binding.off.doubt)):
            warn(doubt)
        return binding

    def restart_frames(
        self,
        n_frames: int = 10,
        folder: PathLike | None = None,
        run_length: Lag | None = None,
        suffix: str = ".pdb",
        seed: int | None = 0,
        overwrite: bool = False,
    ) -> Array:
        """Choose the frames from which new runs would narrow the interval of the slowest timescale most.

        The method is that of Hinrichs and Pande, J. Chem. Phys. 126, 244101 (2007).

        Parameters
        ----------
        n_frames : int
            The number of new runs.
        folder : path, optional
            Where to write the frames with their solvent and box, as ``restart-<i><suffix>``.
        run_length : int or str, optional
            The length of the new runs, in frames or as a time. The default is that of the runs in the data.
        suffix : {".pdb", ".gro", ".rst7"}
            The format of the files.
        seed : int or None
            Makes the result repeatable.
        overwrite : bool
            Whether an existing file may be replaced.

        Returns
        -------
        array of shape (n_frames, 2)
            The trajectory and the frame of each.
        """
        rows = restarts.restart_frames(self, n_frames, None if run_length is None else self.frames(run_length), seed)
        if folder is not None:
            write_restarts(self.data, rows, folder, suffix, overwrite)
        return rows

    def state_means(self, values: Any = None) -> Array:
        """Return the mean of per-frame values in each state. Frames count by their memberships.

        Parameters
        ----------
        values : list of arrays, optional
            One value or row for each frame. The default is the features.

        Returns
        -------
        array of shape (n_states, ...)
        """
        return interpretation.state_means(self, values)

    def important_features(self, top: int = 5) -> interpretation.FeatureRanking:
        """Rank the features by their correlation with each state and with each slow process.

        Parameters
        ----------
        top : int
            The number of features to list for each.

        Returns
        -------
        FeatureRanking
        """
        return interpretation.rank_features(self, self.koopman().eigenvectors[:, 1:], top)

    def representative_frames(self, n_frames: int = 10, seed: int | None = 0) -> list[Array]:
        """Draw frames from the core of each state.

        Parameters
        ----------
        n_frames : int
            The number for each state.
        seed : int or None
            Makes the result repeatable.

        Returns
        -------
        list of arrays of shape (n_frames, 2)
            For each state, the trajectory and the frame of each. PyEMMA's ``save_traj`` takes them.
        """
        return interpretation.representative_frames(self, n_frames, seed)

    def evidence(self, model: KoopmanModel, events: Events) -> Evidence:
        """Gather what speaks for and against each process of ``model``, a Koopman model of this data."""
        is_judged = model.lagtime == self.lagtime and model.is_corrected == self.koopman().is_corrected
        held_out = (self.held_out if is_judged else None) or HeldOut.unknown(model.n_states - 1)
        return Evidence(model, events, held_out, self._drift(model), self.data.timestep_ps)

    def _drift(self, model: KoopmanModel) -> Drift | None:
        """Check a plain model's lag for convergence, unless the search for memory has already found none."""
        is_checked = (
            self.memory and self.delay_scan and model.lagtime == self.lagtime and not self.koopman().is_corrected
        )
        return None if is_checked else Drift.of(self, model)

    def has_levelled(self) -> bool:
        """Say whether the model's timescales stay the same at longer times."""
        return not (self.koopman().is_still_rising.any() or self._drift(self.koopman()))

    def findings(self, model: KoopmanModel, events: Events) -> list[str]:
        """Say what is doubtful about ``model``, the Koopman model of this data, in at most three warnings."""
        findings = diagnostics.state_findings(model) + self.evidence(model, events).findings()
        return at_most_three(findings + ([] if self.weights is None else diagnostics.weight_findings(self.weights)))

    def findings_of_states(self, model: KoopmanModel, events: Events) -> list[str]:
        """Say only what is doubtful about the states themselves, for data whose kinetics are judged part by part."""
        unconfirmed = " ".join(self.evidence(model, events).unconfirmed())
        return diagnostics.state_findings(model) + [unconfirmed] * bool(unconfirmed)

    @property
    def memberships(self) -> list[Array]:
        """The ``(frames, states)`` memberships of each trajectory."""
        return Frames(self.data).split(self.rows[0 : len(self.rows)])

    def packed(self, values: Array) -> Any:
        """Return the values of all frames in the form that the data came in: one array, or one for each trajectory."""
        parts = Frames(self.data).split(values)
        return parts[0] if self.is_one_array else parts

    def dtrajs(self) -> list[Array]:
        """Return each frame's most probable state, for deeptime's discrete estimators."""
        return Frames(self.data).split(self.likeliest_states())

    def equilibrium_weights(self, lagtime: Lag | None = None) -> list[Array]:
        """Return the frame weights that turn averages over the data into averages at equilibrium.

        Parameters
        ----------
        lagtime : int or str, optional
            Gives the plain estimate at this lag, in frames or as a time. The default is the model's own estimate.

        Returns
        -------
        list of arrays
            One weight for each frame. They sum to one over all trajectories.
        """
        if lagtime is None and self.koopman().is_corrected:
            populations = self.koopman().stationary_distribution
        else:
            moments = self.moments(self.frames(lagtime), with_third=True).combine()
            populations = estimate(moments, reversible=True).stationary_distribution
        # Unlike the pairs' weights, these must also cover each trajectory's last frames.
        n = self.n_states
        given = np.ones(len(self.rows)) if self.weights is None else self.weights / self.weights.max()
        overlap = block_moments(self.rows, Pairs([len(self.rows)], 0), 0, weights=self.weights).second[0, :n, :n]
        coefficients = np.linalg.lstsq(overlap, populations, rcond=EPSILON)[0]
        weights = given * self._per_frame(lambda rows: rows @ coefficients)
        negative = -weights[weights < 0].sum()
        if negative > 0.01:
            warn(f"Negative weights of {negative:.0%} in all were set to zero: the data is too far from equilibrium.")
        weights = np.maximum(weights, 0)
        return Frames(self.data).split(weights / weights.sum())

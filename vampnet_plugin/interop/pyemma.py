"""A VAMPnet as a PyEMMA stage, and its Markov state model as PyEMMA's."""

from typing import Any

import numpy as np

from vampnet_plugin.arrays import Array
from vampnet_plugin.data.trajectories import Trajectories
from vampnet_plugin.data.units import Lag
from vampnet_plugin.estimator import VAMPNet, variant
from vampnet_plugin.exceptions import whole_number
from vampnet_plugin.model import VAMPNetModel

try:
    from pyemma.coordinates.data._base.transformer import StreamingEstimationTransformer
    from pyemma.msm import MSM
except ImportError as error:
    raise ImportError("This module needs PyEMMA. In the project's folder, run: pip install '.[pyemma]'") from error


class VAMPNetStage(StreamingEstimationTransformer):  # type: ignore[misc]
    """Takes the place of TICA and k-means: its output is the memberships, and ``dtrajs`` are the states.

    ``lag`` counts frames of the input. ``stride`` is accepted because pipelines pass it, but changes nothing:
    training draws its own sample of the pairs, and the kinetics use all of them.
    """

    _loaded: Trajectories | None = None

    def __init__(self, lag: Lag = 10, nstates: int = 2, estimator: VAMPNet | None = None, stride: int = 1) -> None:
        super().__init__()
        self.lag, self.nstates, self.estimator, self.stride = lag, nstates, estimator, stride

    def describe(self) -> str:
        """One line, as PyEMMA's stages give."""
        return f"[VAMPnet, lag = {self.lag}; states = {self.nstates}]"

    def dimension(self) -> int:
        """The number of states."""
        return self.nstates

    def estimate(self, X: Any, **options: Any) -> "VAMPNetStage":
        """Train on a PyEMMA source or on arrays. What ``vp.load`` gave keeps its time step, names and files."""
        self._loaded = X if isinstance(X, Trajectories) else None
        super().estimate(X, **options)
        return self

    @property
    def data_producer(self) -> Any:
        """The input. What was derived from the last one is forgotten when it changes."""
        return self._data_producer

    @data_producer.setter
    def data_producer(self, source: Any) -> None:
        self._dtrajs: list[Array] | None = None
        StreamingEstimationTransformer.data_producer.fset(self, source)

    def _estimate(self, source: Any) -> VAMPNetModel:
        data, self._loaded = self._loaded or source, None
        return variant(self.estimator, n_states=self.nstates, lagtime=self.lag).fit_fetch(data)  # type: ignore[no-any-return]

    @property
    def model(self) -> VAMPNetModel:
        """The trained model, with all of this package's analyses."""
        if not self._estimated:
            if self.data_producer is None:
                raise ValueError("The stage has no data yet. Put it in a pipeline, or call estimate(data).")
            self.estimate(self.data_producer)
        model: VAMPNetModel = self._model
        return model

    def _transform_array(self, frames: Array) -> Array:
        return np.asarray(self.model.transform(frames), dtype=self.output_type())

    @property
    def dtrajs(self) -> list[Array]:
        """The most probable state of each frame, per trajectory."""
        model = self.model
        if self._dtrajs is None:
            self._dtrajs = model.dtrajs(self.data_producer)
        return self._dtrajs

    @property
    def timescales(self) -> Array:
        """The relaxation times in frames."""
        return self.model.timescales()

    def to_msm(self, lag: Lag | None = None, reversible: bool = True) -> MSM:
        """A PyEMMA MSM with the network's timescales, which an MSM of ``dtrajs`` underestimates."""
        return to_pyemma_msm(self.model.to_msm(self.data_producer, lag, reversible))

    def sample_by_state(self, nsample: int, seed: int | None = 0) -> list[Array]:
        """For each state, ``(trajectory, frame)`` rows for ``pyemma.coordinates.save_traj``."""
        return self.model.representative_frames(self.data_producer, nsample, seed)


def vampnet(
    data: Any = None, lag: Lag = 10, nstates: int = 2, chunksize: int | None = None, stride: int = 1, **options: Any
) -> VAMPNetStage:
    """A stage in the manner of ``pyemma.coordinates.tica``: trained at once on ``data``, or later in a pipeline.

    ``options``, such as ``seed``, go to :class:`~vampnet_plugin.VAMPNet`.
    """
    stage = VAMPNetStage(lag, nstates, VAMPNet(nstates, lag, **options), whole_number("stride", stride))
    if data is None:
        stage.chunksize = chunksize
    else:
        stage.estimate(data, chunksize=chunksize)
    return stage


def to_pyemma_msm(msm: Any) -> MSM:
    """A deeptime MSM as PyEMMA's. Its timescales, passage times and fluxes stay in frames."""
    return MSM(msm.transition_matrix, msm.stationary_distribution, msm.reversible, dt_model=f"{msm.lagtime} step")

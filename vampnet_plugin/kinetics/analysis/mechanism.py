"""How a transition happens: its real paths, its routes, its transition states and the order of its events."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import mdtraj as md
import numpy as np

from vampnet_plugin.data.frames import Frames
from vampnet_plugin.data.structures import StructureReader
from vampnet_plugin.data.transition_files import TransitionStructures, write_transition
from vampnet_plugin.kinetics.analysis import sets
from vampnet_plugin.kinetics.analysis.network import Node
from vampnet_plugin.kinetics.analysis.observables import named_values
from vampnet_plugin.kinetics.analysis.order_of_events import OrderOfEvents
from vampnet_plugin.kinetics.analysis.path_frames import frames_by_turns
from vampnet_plugin.kinetics.analysis.rates import Rates
from vampnet_plugin.kinetics.analysis.reweighting import equilibrium_weights
from vampnet_plugin.kinetics.analysis.routes import Route, routes_of, without_loops
from vampnet_plugin.kinetics.counting import FEW_EVENTS
from vampnet_plugin.kinetics.estimators.estimation import Estimation
from vampnet_plugin.kinetics.wording import counted
from vampnet_plugin.support.arrays import Array, Indices
from vampnet_plugin.support.display import Record, ShownAsTable, TextTable, cells, record
from vampnet_plugin.support.exceptions import warn, whole_number
from vampnet_plugin.support.files import PathLike
from vampnet_plugin.support.units import format_time

NEAR_HALF = 0.15  # how far from one half the committor of a transition state may lie
MOVIE_MARGINS = (30, 10)  # frames before and after a path; a ligand's approach lies within the unbound state
MOVIE_FRAMES = 200
N_STRUCTURES = 20
SHOWN_ROUTES = 8


class Mechanism(ShownAsTable):
    """How the runs get from a source to a target. Made by ``kinetics.mechanism(source, target)``.

    A transition path is the stretch of a run from its last frame in the source to its first in the target.

    Attributes
    ----------
    paths : array of shape (n_paths, 3)
        The trajectory of each path, its last frame in the source, and its first frame in the target.
    durations : array of shape (n_paths,)
        In frames.
    routes : list of Route
        By falling share. Each has its ``states``, ``share``, ``interval()`` and ``paths``.
    legs : dict
        For each step of the routes, as a pair of states, the real paths from the one to the other. They show the
        mechanism piece by piece where the runs are too short to hold a whole path.
    rates : Rates
        The same passage, with its time.
    """

    def __init__(self, estimation: Estimation, rates: Rates, ends: tuple[Array, Array]) -> None:
        self.rates = rates
        self.timestep_ps = rates.timestep_ps
        self._estimation = estimation
        self._ends = ends  # whether each frame is in the source, and in the target, by flicker or not
        self._network = rates.network
        self._offsets = estimation.observations.offsets
        self._cores = self._network.cores()
        self._spans = self._network.end_visits.paths([0], [1], np.isin(self._cores, self._network.source))
        self.paths = self._located(self._spans)
        self.durations = self.paths[:, 2] - self.paths[:, 1]
        self.routes: list[Route] = routes_of(self._network, self.paths, [*map(self._way, self._spans)])

    def _located(self, frames: Indices) -> Indices:
        """Turn rows of frame numbers in all the data into rows of their trajectory and their numbers there."""
        runs = np.searchsorted(self._offsets, frames[:, 0], side="right") - 1
        return np.column_stack([runs, frames - self._offsets[runs, None]])

    def _way(self, span: Indices) -> tuple[int, ...]:
        visits = self._network.visits
        first, stop = np.searchsorted(visits.starts, [span[0] + 1, span[1]])
        return without_loops(visits.states[first:stop].tolist())

    def _nodes(self, route: Route) -> list[list[int]]:
        """Return the nodes of the network behind each state of a route."""
        between = [[self._network.nodes.index(state)] for state in route.states[1:-1]]
        return [self._network.source, *between, self._network.target]

    @cached_property
    def _leg_spans(self) -> dict[tuple[Node, Node], Indices]:
        legs = {}
        for route in self.routes:
            for states, (start, end) in zip(pairwise(route.states), pairwise(self._nodes(route)), strict=True):
                if states not in legs:
                    legs[states] = self._network.visits.paths(start, end, np.isin(self._cores, start))
        return legs

    @property
    def legs(self) -> dict[tuple[Node, Node], Indices]:
        return {states: self._located(spans) for states, spans in self._leg_spans.items()}

    @cached_property
    def _committor(self) -> Array:
        return sets.committor(self._estimation, *self._ends).astype(np.float32)

    @property
    def committor(self) -> list[Array]:
        """For each trajectory, each frame's probability of reaching the target before the source."""
        return Frames(self._estimation.observations.data).split(self._committor)

    @property
    def _real_spans(self) -> Indices:
        """The whole paths, or without any the legs."""
        if not self.routes:
            raise ValueError(self.doubts[0])
        return self._spans if len(self._spans) else np.concatenate(list(self._leg_spans.values()))

    def _frames_near(self, committor: float, reach: float, n_frames: int, seed: int | None) -> Indices:
        """Draw frames near a committor from the paths. If those hold too few, frames of failed attempts follow."""
        rng = np.random.default_rng(seed)
        distances = self._committor - committor
        frames = frames_by_turns(self._real_spans, distances, reach, rng)
        if len(frames) < n_frames:
            others = np.setdiff1d(np.flatnonzero(np.abs(distances) <= reach), frames)
            frames = np.append(frames, rng.permutation(others))
        return frames[:n_frames]

    def transition_states(self, n_frames: int = N_STRUCTURES, seed: int | None = 0) -> Indices:
        """Draw frames with a committor near one half, evenly over the paths, so that every route is among them.

        Parameters
        ----------
        n_frames : int
            How many. If the paths hold too few, frames of failed attempts follow. If all the data does, you are warned.
        seed : int or None
            Makes the result repeatable.

        Returns
        -------
        array of shape (n_frames, 2)
            The trajectory and the frame of each.
        """
        frames = self._frames_near(0.5, NEAR_HALF, whole_number("n_frames", n_frames), seed)
        if len(frames) < n_frames:
            warn(
                f"The data holds only {counted(len(frames), 'frame')} with a committor near one half. The transitions "
                "are too few, or too quick for frames that are saved so seldom."
            )
        return self._located(frames[:, None])

    def along(self, values: Any = None, names: Sequence[str] | str | None = None, bins: int = 10) -> OrderOfEvents:
        """Follow any quantities against the committor, to see which of them change early and which late.

        Parameters
        ----------
        values : arrays, function or dict, optional
            As for ``kinetics.observable``. The default is the features.
        names : str or sequence of str, optional
            For tables and figures.
        bins : int
            The number of bins of the committor between the source and the target.

        Returns
        -------
        OrderOfEvents
        """
        data = self._estimation.observations.data
        columns = Frames(data)
        labels = data.feature_names
        if values is not None:
            joined, labels = named_values(values, data, names)
            columns = Frames([joined.reshape(len(joined), -1)])
        n_bins = whole_number("bins", bins, 1, 1000)
        places = 1 + np.minimum(np.nan_to_num(self._committor) * n_bins, n_bins - 1).astype(np.int16)
        places[np.isnan(self._committor)] = -1
        places[self._ends[0]] = 0
        places[self._ends[1]] = n_bins + 1
        uncertainty = self.rates.uncertainty
        # A state without any population still has its place in the order.
        weights = equilibrium_weights(self._estimation, np.maximum(uncertainty.model.populations, 1e-12))
        n_paths = len(self.paths) or min(map(len, self.legs.values()), default=0)
        return OrderOfEvents(columns, labels, self._committor, places, weights, uncertainty.resampling, n_paths)

    def _movie_spans(self) -> dict[str, Indices]:
        """Return the spans by the names of their files. Each route's paths take turns, with typical ones first."""
        if not len(self._spans):
            legs = enumerate(spans for spans in self._leg_spans.values() if len(spans))
            return {f"leg-{number}": spans[_by_typicality(spans)[0]] for number, spans in legs}
        numbers = {tuple(path): number for number, path in enumerate(self.paths.tolist())}
        turns = {}
        for rank, route in enumerate(self.routes):
            for turn, path in enumerate(route.paths[_by_typicality(route.paths[:, 1:])].tolist()):
                turns[numbers[tuple(path)]] = (turn, rank)
        return {f"path-{number}": self._spans[number] for number in sorted(turns, key=turns.__getitem__)}

    def describe(self, movie: str) -> str:
        """Return the states that one of the movies of :meth:`structures` passes through."""
        kind, number = movie.split("-")
        if kind == "leg":
            states = [pair for pair, spans in self._leg_spans.items() if len(spans)][int(number)]
            return self.rates.uncertainty.names.route(states)
        (route,) = (route for route in self.routes if (route.paths == self.paths[int(number)]).all(axis=1).any())
        return self.rates.uncertainty.names.route(route.states)

    def _movie_frames(self, span: Indices, most: int) -> Indices:
        run = np.searchsorted(self._offsets, span[0], side="right") - 1
        first = max(span[0] - MOVIE_MARGINS[0], self._offsets[run])
        last = min(span[1] + MOVIE_MARGINS[1], self._offsets[run + 1] - 1)
        return np.unique(np.linspace(first, last, most).round().astype(np.int64))

    def _frames_by_committor(self, seed: int | None) -> Indices:
        """Draw one frame for each even step of the committor."""
        steps = np.linspace(0, 1, N_STRUCTURES + 1)
        drawn = [self._frames_near(committor, 0.5 / N_STRUCTURES, 1, seed) for committor in steps]
        frames = np.unique(np.concatenate(drawn))
        return np.asarray(frames[np.argsort(self._committor[frames], kind="stable")])

    def structures(self, n_paths: int = 10, n_frames: int = MOVIE_FRAMES, seed: int | None = 0) -> TransitionStructures:
        """Return real paths as movies, structures in the order of the committor, and the transition states.

        All are whole, without solvent, and superposed on one another. The data must come from MD files.

        Parameters
        ----------
        n_paths : int
            The most movies. The routes take turns, and within each the paths of typical duration come first.
        n_frames : int
            The most frames in a movie. It begins 30 frames before its path, and ends 10 after it.
        seed : int or None
            Makes the result repeatable.

        Returns
        -------
        TransitionStructures
        """
        ordered = self._frames_by_committor(seed)
        spans = list(self._movie_spans().items())[: whole_number("n_paths", n_paths)]
        movies = {name: self._movie_frames(span, whole_number("n_frames", n_frames, 2)) for name, span in spans}
        chosen = [ordered, self._frames_near(0.5, NEAR_HALF, N_STRUCTURES, seed), *movies.values()]
        reader = StructureReader(self._estimation.observations.data)
        found: list[md.Trajectory] = reader.solutes([self._located(frames[:, None]) for frames in chosen])
        for structures, frames in zip(found[2:], movies.values(), strict=True):
            structures.time = (frames - frames[0]) * (self.timestep_ps or 1.0)
        committors = {name: self._committor[frames] for name, frames in {"by-committor": ordered, **movies}.items()}
        return TransitionStructures(found[0], found[1], dict(zip(movies, found[2:], strict=True)), committors)

    def write(self, folder: PathLike, n_paths: int = 10, overwrite: bool = False) -> list[Path]:
        """Write the :meth:`structures` as files ``transition-*``, with scripts that open them in PyMOL and VMD.

        Parameters
        ----------
        folder : path
            Where to write.
        n_paths : int
            The most movies. ``transition-path-<i>.xtc`` shows row ``i`` of ``paths``.
        overwrite : bool
            Whether an existing file may be replaced.

        Returns
        -------
        list of pathlib.Path
        """
        return write_transition(self.structures(n_paths), Path(folder), overwrite)

    @property
    def doubts(self) -> list[str]:
        """What a lack of real paths leaves unknown."""
        passage = f"from {' to '.join(self.rates.ends)}"
        if not self.routes:
            return [f"No run, and no chain of runs, leads {passage}, so the data holds no mechanism."]
        if not len(self.paths):
            return [f"No run holds a whole path {passage}. The routes are put together from the legs between states."]
        if len(self.paths) < FEW_EVENTS:
            return [f"The mechanism {passage} rests on {counted(len(self.paths), 'path')}, so routes may be missing."]
        return []

    def records(self) -> list[Record]:
        """Return each route's share, with the number of its real paths and their median duration."""
        rows = []
        for route in self.routes:
            duration = np.median(route.paths[:, 2] - route.paths[:, 1]) if len(route.paths) else np.nan
            label = self.rates.uncertainty.names.route(route.states, " to ")
            row = record("share of the transitions", route.share, *route.interval(), route=label)
            unit = "ps" if self.timestep_ps else "frames"
            rows.append(row | {"paths": len(route.paths), f"duration in {unit}": duration * (self.timestep_ps or 1)})
        return rows

    def _duration_text(self, paths: Indices) -> str:
        return format_time(np.median(paths[:, 2] - paths[:, 1]), self.timestep_ps) if len(paths) else ""

    def table(self) -> TextTable:
        """Tabulate the main routes. Without any whole path, the legs follow."""
        names = self.rates.uncertainty.names
        rows = []
        for route, row in zip(self.routes[:SHOWN_ROUTES], self.records(), strict=False):
            numbers = cells(row, "{estimate:.0%}", "{low:.0%} to {high:.0%}", "{paths:,}")
            rows.append([names.route(route.states), *numbers, self._duration_text(route.paths)])
        if not len(self.paths):
            for states, paths in self.legs.items():
                rows.append([f"leg {names.route(states)}", "", "", f"{len(paths):,}", self._duration_text(paths)])
        title = f"From {' to '.join(self.rates.ends)}: {counted(len(self.paths), 'transition path')} in the data"
        return TextTable(title, ["route", "share", "95 % interval", "real paths", "median duration"], rows, self.doubts)


def _by_typicality(spans: Indices) -> Indices:
    """Rank spans by how close their duration is to the median."""
    durations = spans[:, 1] - spans[:, 0]
    median = np.median(durations) if len(durations) else 0
    return np.argsort(np.abs(durations - median), kind="stable")

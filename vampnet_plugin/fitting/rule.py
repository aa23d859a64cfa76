"""The rule for the lag and the number of states, as functions of numbers. Times are in frames.

A network with ten states is trained at a short lag, and five more, each without a fifth of the runs. Its states are
joined step by step, the most quickly exchanging first. The model gets the finest level whose states all last, and are
all recognised in runs that a network has never seen. If that level hides the slowest process, as happens when few runs
show it, that process keeps a state of its own, and only the other states must be agreed on.

Unseen runs cannot show an excursion that only one run makes. Such an excursion gets a state only if the runs then agree
on more of the other states. Otherwise the model leaves it out, and warns of that.

Ten states can memorise so much that they dilute the one real process, so two states are tried before the data is said
to have none.
"""

from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from vampnet_plugin.support.arrays import Array
from vampnet_plugin.training.choice import Level

SEARCH_STATES = 10
LAGS = (1, 2, 5, 20)  # the correction for memory makes longer ones needless
LAGS_PER_PROCESS = 3
LAGS_PER_RUN = 20  # training at a lag near the length of the runs loses the slow processes
FEW_FRAMES = 5  # anything faster is taken for motion within a state
AGREED = 0.9
RARE_EVENTS = 10
SMALLEST_SHORTFALL, MISSED_REACH = 0.05, 3.0
SEEN_ELSEWHERE, SEEN_BEYOND_MEMORY = 0.4, 0.65  # correlations; memorised states reach 0.6
HIDDEN = 0.5  # a level hides a process if it keeps less than this share of its variance


def _longest_lag_up_to(limit: float, run_length: float) -> int:
    return max(lag for lag in LAGS if lag == 1 or lag <= min(limit, run_length / LAGS_PER_RUN))


def first_lag(run_length: float) -> int:
    """Return the lag to try first: five frames, unless the runs are very short."""
    return _longest_lag_up_to(FEW_FRAMES, run_length)


def shortest_timescale(timescales: Array, lagtime: int) -> float:
    """Return the timescale that a process must exceed to last: the lag, and five frames or a fifth of the slowest."""
    return float(max(lagtime, min(FEW_FRAMES, timescales[0] / FEW_FRAMES)))


def training_lag(timescales: Array, run_length: float) -> int:
    """Return the longest lag that resolves whatever lasts, given the timescales of a first network, slowest first."""
    shortest = shortest_timescale(timescales, 1)
    lasting = timescales[timescales > shortest]
    if not len(lasting):
        return 1
    return _longest_lag_up_to(max(shortest, lasting.min() / LAGS_PER_PROCESS), run_length)


def overlaps(states: Array, guesses: Array, weights: Array, n_states: int) -> Array:
    """Return for each state the Jaccard overlap between its frames and those that are guessed to be in it."""
    shared = np.bincount(states[states == guesses], weights[states == guesses], n_states)
    either = np.bincount(states, weights, n_states) + np.bincount(guesses, weights, n_states) - shared
    return np.asarray(shared / np.maximum(either, 1e-300))


def finest_agreed(levels: Sequence[Level], shortest: float) -> int:
    """Return the largest number of states that all last and are agreed on, which may be one."""
    agreed = [level.n_states for level in levels if level.agreement >= AGREED and level.fastest > shortest]
    return max(agreed, default=1)


class Process(NamedTuple):
    """What is known of one process of the search's network.

    Attributes
    ----------
    timescale, unseen_timescale : float
        On the training data, and on runs that the networks never saw.
    is_confirmed : bool
    n_events : int
    rare_states : list of int
        The states on its rarer side.
    share : float
        How much of the variance of the membership in that side the states of the agreed level explain.
    correlation : float
        Between the rest of that membership and the guess of networks that never saw the frames.
    """

    timescale: float
    unseen_timescale: float
    is_confirmed: bool
    n_events: int
    rare_states: list[int]
    share: float
    correlation: float

    @property
    def is_trusted(self) -> bool:
        """Whether it is confirmed and often seen."""
        return self.is_confirmed and self.n_events >= RARE_EVENTS


def _hidden(processes: Sequence[Process], shortest: float) -> list[Process]:
    """Return the processes that last and are slower than any that the agreed level shows."""
    return list(takewhile(lambda process: process.timescale > shortest and process.share < HIDDEN, processes))


def hidden_slowest(processes: Sequence[Process], shortest: float, is_second_search: bool = False) -> Process | None:
    """Return the slowest process that is not memorised, if it lasts and the agreed level hides it.

    A process with few events need not be confirmed, because most subsets of the runs can hardly time it. It must be
    recognised more clearly if the data is known to invite memorising: because processes fail although they are often
    seen, or because a slower one was passed over.

    In the second search, a process must be both confirmed and clearly recognised. That search runs only where all that
    seemed slow was memorised. Few events are no excuse there, since a memorised state has few once flicker is erased.
    """
    memorises = is_second_search
    for process in processes:
        if process.timescale > shortest and process.n_events >= RARE_EVENTS and not process.is_confirmed:
            memorises = True
    for rank, process in enumerate(_hidden(processes, shortest)):
        is_suspect = memorises or (rank > 0 and not process.is_confirmed)
        required = SEEN_BEYOND_MEMORY if is_suspect else SEEN_ELSEWHERE
        is_excused = process.n_events < RARE_EVENTS and not is_second_search
        may_be_real = process.is_confirmed or is_excused
        if may_be_real and process.correlation >= required:
            return process
    return None


def left_out(processes: Sequence[Process], shortest: float, kept: Process | None) -> Process | None:
    """Return a process that is slower than all that get states, and may be real all the same.

    ``kept`` is the result of :func:`hidden_slowest`. A process that fails although it is often seen was memorised. If
    it has few events, the data cannot tell.
    """
    passed_over = takewhile(lambda process: process is not kept, _hidden(processes, shortest))
    return next((process for process in passed_over if process.n_events < RARE_EVENTS), None)


def rival_timescales(processes: Sequence[Process]) -> list[float]:
    """Return the timescales that those of the model should reach, rank by rank.

    They are those of the processes that are confirmed and often seen, at the lower of their two estimates. If all but
    one are confirmed, the search had no state to spare. It has then mixed or missed processes, which can be up to three
    times slower than the fastest that it found.
    """
    trusted = (process for process in processes if process.is_trusted)
    times = sorted((min(process.timescale, process.unseen_timescale) for process in trusted), reverse=True)
    confirmed = [process.timescale for process in processes if process.is_confirmed]
    had_no_spare_state = len(confirmed) >= SEARCH_STATES - 2
    missed = MISSED_REACH * min(confirmed) if had_no_spare_state else 0.0
    times += [0.0] * (len(processes) - len(times))
    return [max(time, missed) for time in times]


def falls_short(timescales: Array, n_events: Sequence[int], rivals: Sequence[float]) -> Array:
    """Say which of a model's timescales are shorter than their rivals, by more than their few events explain.

    A few states can mix two processes of similar speed, or skip one. That holds on unseen data too, and hardly shows
    at longer lags. By the variational principle, such a timescale is a lower bound. Once one plainly falls short, a
    single standard error marks where the trouble begins, and a process skipped there shifts all the faster ones.
    """
    needed = np.append(rivals, np.zeros(len(timescales)))[: len(timescales)]
    relative_errors = np.maximum(n_events, 1) ** -0.5
    plainly = needed > (1 + SMALLEST_SHORTFALL + 2 * relative_errors) * timescales
    slightly = needed > (1 + SMALLEST_SHORTFALL + relative_errors) * timescales
    return np.asarray(np.logical_or.accumulate(slightly) & plainly.any())

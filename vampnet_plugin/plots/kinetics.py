"""Figures of training and kinetics."""

from itertools import groupby
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from deeptime.util.validation import ChapmanKolmogorovTest, ImpliedTimescales

from vampnet_plugin.kinetics.naming import UNNAMED
from vampnet_plugin.kinetics.uncertainty import interval
from vampnet_plugin.kinetics.validation.bootstrap import Bootstrap
from vampnet_plugin.kinetics.validation.chapman_kolmogorov import CKTest
from vampnet_plugin.kinetics.validation.timescales import CorrectedTimescales
from vampnet_plugin.model import VAMPNetModel
from vampnet_plugin.plots.layout import (
    Axes,
    legend_beside,
    literal,
    log_ticks,
    panels,
    single,
    state_colours,
    timestep_of,
)
from vampnet_plugin.studies.ensemble_model import SPREAD, EnsembleModel
from vampnet_plugin.support.units import display_unit, format_time

MAX_PROCESSES = 10
LINEAR_REACH = 30  # lags, beyond which the time axis of a test is logarithmic
BAND_CEILING = 10  # times the slowest timescale
_UNITS: WeakKeyDictionary[Axes, tuple[tuple[float, str], float | None]] = WeakKeyDictionary()


def training(model: VAMPNetModel, ax: Axes | None = None) -> Axes:
    """Draw the VAMP-2 scores on the training and validation data against the step.

    Parameters
    ----------
    model : VAMPNetModel
        The trained model.
    ax : matplotlib Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib Axes
    """
    ax, history = single(ax), model.history
    ax.plot(history.steps, history.train_scores, label="training")
    if np.isfinite(history.validation_scores).any():
        ax.plot(history.steps, history.validation_scores, label="validation")
        if history.completed_score - history.validation_score > 0.2:
            ax.plot(history.steps, history.completed_scores, "C1:", label="validation, with unvisited states filled in")
        ax.plot(history.steps[history.best], history.validation_scores[history.best], "k*", label="kept")
    if history.cross_validated_score is not None:
        ax.axhline(history.cross_validated_score, color="C2", linestyle="--", label="other networks, on unseen data")
    stages = [
        (stage, next(checks)[1])
        for stage, checks in groupby(zip(history.stages, history.steps, strict=True), lambda c: c[0])
    ]
    for stage, step in stages if len(stages) > 1 else ():
        ax.axvline(step, color="0.8", linewidth=0.8, zorder=0)
        ax.annotate(
            stage,
            (step, 0.3),
            xycoords=ax.get_xaxis_transform(),
            xytext=(3, 0),
            textcoords="offset points",
            rotation=90,
            va="bottom",
            color="0.4",
        )
    ax.set(xlabel="step", ylabel="VAMP-2 score")
    ax.legend(frameon=False)
    return ax


def implied_timescales(
    result: ImpliedTimescales,
    ax: Axes | None = None,
    *,
    k: int | None = None,
    next_timescale: float | None = None,
    timestep_ps: float | None = None,
    label: str | None = None,
    **style: Any,
) -> Axes:
    """Draw the ``k`` slowest timescales against the lag. Nothing in the grey region can be resolved.

    For a model that is corrected for memory, the corrected timescales are drawn beside the plain ones.

    Parameters
    ----------
    result : deeptime.util.validation.ImpliedTimescales
        From a VAMPnet or from deeptime. Results that are drawn on the same ``ax`` share the unit of the first.
    ax : matplotlib Axes, optional
        Where to draw. The default is a new figure.
    k : int, optional
        The default is ten, or all if there are fewer.
    next_timescale : float, optional
        In frames, such as ``model.choice.next_timescale``. A line there shows the gap after the model's processes.
    timestep_ps : float, optional
        The time between frames, for a result that does not know it.
    label : str, optional
        Names the result in the legend.
    **style
        Goes to matplotlib's ``plot``, such as ``color`` or ``linestyle``.

    Returns
    -------
    matplotlib Axes
    """
    ax, corrected = single(ax), getattr(result, "corrected", None)
    is_first = ax not in _UNITS or not ax.has_data()
    if is_first:
        _UNITS[ax] = (
            display_unit(timestep_of(result, timestep_ps), result.lagtimes[-1]),
            timestep_of(result, timestep_ps),
        )
    (factor, unit), first_step = _UNITS[ax]
    factor *= (timestep_of(result, timestep_ps) or first_step) / first_step if first_step else 1
    lags, name = result.lagtimes * factor, f"{literal(label)}, " if label else ""
    style = {"marker": "o", "markersize": 4} | style
    plain_style = style | {"linestyle": "--", "markerfacecolor": "white"} if corrected else style
    for process in range(min(k or MAX_PROCESSES, result.max_n_processes)):
        (line,) = ax.plot(lags, result.timescales_for_process(process) * factor, **plain_style)
        if result.has_samples:
            low, high = interval(result.samples_for_process(process).T * factor)
            high = np.minimum(high, BAND_CEILING * np.nanmax(line.get_ydata()))
            ax.fill_between(lags, low, high, color=line.get_color(), alpha=0.08 if corrected else 0.2, linewidth=0)
        if corrected:
            _corrected_timescale(ax, corrected, process, factor, style | {"color": line.get_color()})
    if next_timescale:
        ax.axhline(next_timescale * factor, color="0.4", linestyle="-.", linewidth=1, label="next well-sampled process")
    ax.set(xscale="log", yscale="log")
    key = {"color": "k"} | style
    if corrected:
        ax.plot([], [], "*", color=key["color"], markersize=10, markeredgecolor="k", label=f"{name}as reported")
        ax.plot([], [], **key, label=f"{name}corrected for memory")
        ax.plot([], [], **key | plain_style, label=f"{name}plain")
    elif label:
        ax.plot([], [], **key, label=literal(label))
    if lag := getattr(result, "model_lagtime", None):
        dots = (0, (1, 2)) if is_first else (0, (4, 4))
        ax.axvline(lag * factor, color=key["color"], linestyle=dots, linewidth=1, label=f"{name}lag of the model")
    if is_first:
        ax.plot(lags, lags, color="0.4", linewidth=1)
        ax.set(xlabel=f"{'longest lag used' if corrected else 'lag'} ({unit})", ylabel=f"timescale ({unit})")
        bottom = max(ax.get_ylim()[0], lags[0] / 5)
        ax.fill_between(lags, bottom, lags, color="0.5", alpha=0.25, linewidth=0)
        ax.set_ylim(bottom=bottom, auto=None)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="x-small", loc="lower right")
    if result.has_samples:
        ax.set_title("bands: 95 % sampling error", fontsize="small", loc="right")
    log_ticks(ax)
    return ax


def _corrected_timescale(
    ax: Axes, corrected: CorrectedTimescales, process: int, factor: float, style: dict[str, Any]
) -> None:
    lags, reported, colour = corrected.lagtimes * factor, corrected.reported[process] * factor, style["color"]
    times, low, high = (values[:, process] * factor for values in (corrected.timescales, corrected.low, corrected.high))
    ax.plot(lags, times, **style)
    # A band without an upper end would stretch the axis without limit.
    ceiling = BAND_CEILING * corrected.reported[0] * factor
    ax.fill_between(lags, low, np.minimum(high, ceiling), color=colour, alpha=0.2, linewidth=0)
    place = corrected.reported_lagtimes[process] * factor
    ax.plot(place, reported, "*", color=colour, markersize=13, markeredgecolor="k", zorder=3)


def timescales(
    bootstrap: Bootstrap | None = None, ensemble: EnsembleModel | None = None, ax: Axes | None = None
) -> Axes:
    """Draw each timescale with its interval, its spread between training runs, or both.

    Parameters
    ----------
    bootstrap : Bootstrap, optional
        From ``kinetics.bootstrap()``.
    ensemble : EnsembleModel, optional
        From ``VAMPNetEnsemble``.
    ax : matplotlib Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib Axes
    """
    series, step = [], None
    if bootstrap is not None:
        series, step = (
            [("95 % interval", bootstrap.prior.timescales(), *bootstrap.interval())],
            bootstrap.timestep_ps,
        )
    if ensemble is not None:
        series, step = [*series, (f"95 % {SPREAD}", *ensemble.timescales()[:3])], ensemble.consensus.timestep_ps
    if not series:
        raise TypeError("Pass a bootstrap, an ensemble or both.")
    ax, (factor, unit) = single(ax), display_unit(step)
    for index, (label, centre, low, high) in enumerate(series):
        places = np.arange(1, len(centre) + 1) + 0.15 * (index - (len(series) - 1) / 2)
        is_open = np.isinf(high) & np.isfinite(centre)
        high = np.where(is_open, 3 * centre, high)
        ax.plot(places[is_open], high[is_open] * factor, "^", color=f"C{index}")
        ax.vlines(places, low * factor, high * factor, color=f"C{index}", linewidth=2, label=label)
        ax.plot(places, centre * factor, "_", color=f"C{index}", markersize=10)
    ax.set(yscale="log", xlabel="process", ylabel=f"timescale ({unit})", xticks=np.arange(1, len(centre) + 1))
    log_ticks(ax)
    ax.legend(frameon=False)
    return ax


def ck_test(
    result: ChapmanKolmogorovTest,
    ax: Any = None,
    *,
    timestep_ps: float | None = None,
    label: str | None = None,
    **style: Any,
) -> Any:
    """Draw the predictions (dashed) of a Chapman-Kolmogorov test beside the estimates (dots).

    Parameters
    ----------
    result : deeptime.util.validation.ChapmanKolmogorovTest
        From a VAMPnet or from deeptime.
    ax : matplotlib Axes or array of them, optional
        One for each starting state. A single one shows only the probabilities of staying.
    timestep_ps : float, optional
        The time between frames in picoseconds, if the result does not know it.
    label : str, optional
        Opens the title.
    **style
        Goes to matplotlib's ``plot``, such as ``color`` or ``linestyle``.

    Returns
    -------
    array of matplotlib Axes
    """
    n, is_single = result.n_components, hasattr(ax, "plot")
    axes = [ax] * n if is_single else panels(ax, n)
    factor, unit = display_unit(timestep_of(result, timestep_ps), result.lagtimes[-1])
    lags, colours = result.lagtimes * factor, state_colours(n)
    bands = [
        np.swapaxes([interval(np.real(at_lag)) for at_lag in samples], 0, 1)
        for samples in (result.predictions_samples, result.estimates_samples)
        if samples is not None and len(samples)
    ]
    titles = [literal(getattr(result, "names", UNNAMED).title(state)) for state in range(n)]
    for i, panel in enumerate(axes):
        for j in [i] if is_single else range(n):
            panel.plot(lags, result.predictions[:, i, j].real, "--", color=colours[j], linewidth=1.2)
            dots = {"linestyle": "", "marker": "o", "color": colours[j], "markersize": 3.5} | style
            panel.plot(lags, result.estimates[:, i, j].real, **dots, label=titles[j])
            if bands:
                panel.fill_between(lags, *(b[:, i, j] for b in bands[0]), color=colours[j], alpha=0.2, linewidth=0)
            if bands[1:]:
                panel.vlines(lags, *(b[:, i, j] for b in bands[1]), color=colours[j], linewidth=1)
        panel.set(xlabel=f"time ({unit})", title="" if is_single else f"from {titles[i]}")
        if lags[-1] > LINEAR_REACH * lags[1]:
            panel.set_xscale("symlog", linthresh=lags[1], linscale=0.4)
            panel.set_xticks([tick for tick in panel.get_xticks() if tick == 0 or lags[1] <= tick <= lags[-1]])
        else:
            panel.locator_params(axis="x", nbins=5 if is_single else 3)
    axes[0].set_ylabel("probability to stay" if is_single else "probability")
    legend_beside(axes, n_columns=1 + n // 12)
    caption = f"{literal(label)}. " * bool(label) + "Dashed: predicted, dots: estimated"
    caption += f", 95 % {getattr(result, 'spread', 'interval')}" if bands else ""
    if isinstance(result, CKTest):
        caption += f", from {format_time(result.delay, timestep_of(result, timestep_ps))} on" if result.delay else ""
        if result.excess is not None:
            caption += {True: " (passed)", False: " (failed)", None: " (could not tell)"}[result.passed]
    (ax.set_title if is_single else axes[0].figure.suptitle)(caption, fontsize="small")
    return ax if is_single else axes

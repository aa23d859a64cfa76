"""Figures of training and kinetics."""

from itertools import groupby
from typing import Any

import numpy as np
from deeptime.util.validation import ImpliedTimescales

from vampnet_plugin.data.units import display_unit, format_time
from vampnet_plugin.kinetics.analysis import Kinetics
from vampnet_plugin.kinetics.analysis.biased import NO_KINETICS, Equilibrium
from vampnet_plugin.kinetics.validation.bootstrap import Bootstrap, interval
from vampnet_plugin.kinetics.validation.chapman_kolmogorov import CKTest
from vampnet_plugin.kinetics.validation.timescales import CorrectedTimescales
from vampnet_plugin.model import VAMPNetModel
from vampnet_plugin.plots.layout import Axes, panels, single, state_colours
from vampnet_plugin.studies.ensemble_model import SPREAD, EnsembleModel

MAX_LABELLED_EDGES = 24
BAND_CEILING = 10  # times the slowest timescale


def _timestep(result: Any, given: float | None) -> float | None:
    return getattr(result, "timestep_ps", None) if given is None else given


def training(model: VAMPNetModel, ax: Axes | None = None) -> Axes:
    """The training and validation VAMP-2 scores against the step."""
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
    result: ImpliedTimescales, ax: Axes | None = None, *, k: int | None = None, timestep_ps: float | None = None
) -> Axes:
    """Draw the ``k`` slowest timescales against the lag. Nothing in the grey region can be resolved.

    For a model that is corrected for memory, the corrected timescales are drawn beside the plain ones.
    """
    ax, corrected = single(ax), getattr(result, "corrected", None)
    factor, unit = display_unit(_timestep(result, timestep_ps), result.lagtimes[-1])
    lags, plain_style = result.lagtimes * factor, {"linestyle": "--", "markerfacecolor": "white"} if corrected else {}
    for process in range(min(k or result.max_n_processes, result.max_n_processes)):
        (line,) = ax.plot(
            lags, result.timescales_for_process(process) * factor, marker="o", markersize=4, **plain_style
        )
        if result.has_samples:
            low, high = interval(result.samples_for_process(process).T * factor)
            ax.fill_between(lags, low, high, color=line.get_color(), alpha=0.08 if corrected else 0.2, linewidth=0)
        if corrected:
            _corrected_timescale(ax, corrected, process, factor, line.get_color())
    ax.plot(lags, lags, color="0.4", linewidth=1)
    ax.set(
        xscale="log",
        yscale="log",
        xlabel=f"{'longest lag used' if corrected else 'lag'} ({unit})",
        ylabel=f"timescale ({unit})",
    )
    bottom = max(ax.get_ylim()[0], lags[0] / 5)
    ax.fill_between(lags, bottom, lags, color="0.5", alpha=0.25, linewidth=0)
    ax.set_ylim(bottom=bottom)
    if corrected:
        ax.plot([], [], "k*", markersize=10, label="the model")
        ax.plot([], [], "ko-", markersize=4, label="corrected for memory")
        ax.plot([], [], "ko", markersize=4, label="plain", **plain_style)
        ax.legend(fontsize="small", loc="lower right")
    if result.has_samples:
        ax.set_title("bands: 95 % sampling error", fontsize="small", loc="right")
    return ax


def _corrected_timescale(ax: Axes, corrected: CorrectedTimescales, process: int, factor: float, colour: Any) -> None:
    lags, reported = corrected.lagtimes * factor, corrected.reported[process] * factor
    times, low, high = (values[:, process] * factor for values in (corrected.timescales, corrected.low, corrected.high))
    ax.plot(lags, times, color=colour, marker="o", markersize=4)
    # A band without an upper end would stretch the axis without limit.
    ceiling = BAND_CEILING * corrected.reported[0] * factor
    ax.fill_between(lags, low, np.minimum(high, ceiling), color=colour, alpha=0.2, linewidth=0)
    ax.plot(
        corrected.reported_lagtimes[process] * factor, reported, "*", color=colour, markersize=13, markeredgecolor="k"
    )


def timescales(
    bootstrap: Bootstrap | None = None, ensemble: EnsembleModel | None = None, ax: Axes | None = None
) -> Axes:
    """Each timescale with its interval, its run-to-run spread, or both side by side."""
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
    ax.legend(frameon=False)
    return ax


def ck_test(result: CKTest, ax: Any = None, *, timestep_ps: float | None = None) -> Any:
    """Predictions (dashed) beside estimates (dots), one panel per starting state.

    Given a single ``ax``, it shows only the probabilities of staying.
    """
    n, is_single = result.n_components, hasattr(ax, "plot")
    axes = [ax] * n if is_single else panels(ax, n)
    factor, unit = display_unit(_timestep(result, timestep_ps), result.lagtimes[-1])
    lags, colours = result.lagtimes * factor, state_colours(n)
    bands = [
        interval(np.swapaxes(samples, 0, 1))
        for samples in (result.predictions_samples, result.estimates_samples)
        if len(samples)
    ]
    for i, panel in enumerate(axes):
        for j in [i] if is_single else range(n):
            panel.plot(lags, result.predictions[:, i, j], "--", color=colours[j], linewidth=1.2)
            panel.plot(lags, result.estimates[:, i, j], "o", color=colours[j], markersize=3.5, label=f"state {j}")
            if bands:
                panel.fill_between(lags, *(b[:, i, j] for b in bands[0]), color=colours[j], alpha=0.2, linewidth=0)
                panel.vlines(lags, *(b[:, i, j] for b in bands[1]), color=colours[j], linewidth=1)
        panel.set(xlabel=f"time ({unit})", title="" if is_single else f"from state {i}")
    axes[0].set_ylabel("probability to stay" if is_single else "probability")
    axes[-1].legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5), ncols=1 + n // 12)
    caption = "dashed: predicted, dots: estimated" + (f", 95 % {result.spread}" if bands else "")
    caption += f", from {format_time(result.delay, _timestep(result, timestep_ps))} on" if result.delay else ""
    caption += {True: " (passed)", False: " (failed)", None: ""}[result.passed]
    (ax.set_title if is_single else axes[0].figure.suptitle)(caption, fontsize="small")
    return ax if is_single else axes


def network(
    model: Any,
    ax: Axes | None = None,
    *,
    positions: Any = None,
    threshold: float = 0.005,
    timestep_ps: float | None = None,
) -> Axes:
    """States sized by population, and transition probabilities per lag.

    ``model`` is a VAMPnet, its ``kinetics`` on some data, or an MSM. An arrow is drawn if its probability reaches
    ``threshold``, or if the states would otherwise look disconnected. A bare Koopman model has no rate matrix, nor has
    a VAMPnet of an earlier release. Of those, the positive entries of the Koopman matrix are drawn.
    """
    from deeptime.plots import Network
    from scipy.sparse.csgraph import minimum_spanning_tree

    if getattr(model, "is_biased", False) or isinstance(model, Equilibrium):
        raise ValueError(f"{NO_KINETICS}, so it has no network to draw.")
    ax = single(ax)
    rates = getattr(model, "rate_matrix", None)
    if isinstance(model, Kinetics):
        timestep_ps, rates, model = _timestep(model.data, timestep_ps), model.rate_matrix(), model.koopman()
    if rates is not None:
        matrix = np.linalg.matrix_power(np.eye(len(rates)) + rates, model.lagtime)
    else:
        matrix = np.array(model.transition_matrix if hasattr(model, "transition_matrix") else model.koopman_matrix)
    populations, n = np.maximum(model.stationary_distribution, 0), len(matrix)
    states = getattr(model, "states", np.arange(n))
    np.fill_diagonal(matrix, 0)
    flux = populations[:, None] * np.maximum(matrix, 0)
    backbone = minimum_spanning_tree(-(flux + flux.T)).toarray() != 0
    is_shown = (matrix >= threshold) | ((backbone | backbone.T) & (matrix > 1e-12))
    angles = np.pi / 2 + np.pi / n - 2 * np.pi * np.arange(n) / n
    places = (
        np.column_stack([np.cos(angles), np.sin(angles)]) if positions is None else np.array(positions, dtype=float)
    )
    extent = np.ptp(places, axis=0).max()
    # deeptime sizes nodes by the layout's smaller side, so two extra corners keep a row of states visible.
    corners = places.mean(axis=0) + extent / 2 * np.array([[-1, -1], [1, 1]])
    labels = np.array([[f"{100 * value:.2g}%" if value < 0.995 else "100%" for value in row] for row in matrix])
    Network(
        np.where(is_shown, np.abs(matrix) ** 0.35, 0),
        np.vstack([places, corners]),
        state_sizes=0.1 + np.sqrt(populations),
        state_scale=min(1.5, 0.3 * n),
        state_colors=[state_colours(states.max() + 1)[state] for state in states],
        state_labels=[str(state) for state in states],
        edge_labels=labels if is_shown.sum() <= MAX_LABELLED_EDGES else None,
        edge_curvature=1.5 * extent,
        edge_label_location=0.4,
    ).plot(ax=ax, size=11, arrow_label_size=8)
    for arrow in ax.patches[n:]:
        arrow.set_arrowstyle("simple", head_length=8, head_width=8, tail_width=arrow.get_arrowstyle().tail_width)
    for text in ax.texts[n:]:
        text.set_bbox({"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5})
    ax.set_aspect("equal")
    ax.set_axis_off()
    ax.set_title(
        f"transition probabilities per {format_time(model.lagtime, _timestep(model, timestep_ps))}", fontsize="small"
    )
    return ax

"""The self-contained HTML report."""

import base64
import io
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined

from vampnet_plugin.data.files import PathLike, atomic_path
from vampnet_plugin.data.units import format_span, format_time
from vampnet_plugin.model import VAMPNetModel
from vampnet_plugin.report.results import Results


def png(figure: Any) -> bytes:
    """A figure as a PNG image."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return buffer.getvalue()


def _frames(value: float | None) -> float:
    """A time from the summary, where None stands for infinity."""
    return float("inf") if value is None else value


def render(results: Results, images: dict[str, bytes], title: str, command: str | None = None) -> str:
    """The page. Everything that comes from the user is escaped."""
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    step = results.timestep_ps
    environment.filters["time"] = lambda frames: format_time(_frames(frames), step)
    environment.filters["span"] = lambda bounds: format_span(_frames(bounds[0]), _frames(bounds[1]), step)
    environment.filters["percent"] = lambda share: f"{100 * share:.3g} %"
    template = environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    encoded = {name: base64.b64encode(image).decode() for name, image in images.items()}
    return template.render(title=title, command=command, results=results, summary=results.summary(), images=encoded)


def write_report(
    model: VAMPNetModel,
    data: Any,
    path: PathLike,
    *,
    coordinates: dict[str, Any] | None = None,
    weights: Any = None,
    title: str = "VAMPnet report",
    overwrite: bool = False,
) -> Path:
    """Analyse ``data`` with ``model`` and write one HTML page that needs no other file and no network.

    ``coordinates`` names two per-frame arrays to map the states over, as in ``{"phi": phi, "psi": psi}``.
    """
    if Path(path).exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True.")
    if coordinates is not None and len(coordinates) != 2:
        raise ValueError(f"coordinates must name exactly two arrays, not {len(coordinates)}.")
    with atomic_path(path) as temporary:
        results = Results(model, data, weights)
        images = {name: png(figure) for name, figure in results.figures(coordinates).items()}
        temporary.write_text(render(results, images, title), encoding="utf-8")
    return Path(path)

"""The picture of a run at several times, and its animation."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL import Image

from dolfinx_fosls.common.files import PathLike, atomic_path
from dolfinx_fosls.common.parallel import on_root
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.plotting.colours import palette_for
from dolfinx_fosls.plotting.figures import check_numbers, headline, layout, overview
from dolfinx_fosls.plotting.painter import Painter, Samples
from dolfinx_fosls.plotting.panels import Panel, field_panels, mesh_panels
from dolfinx_fosls.plotting.sampling import Array
from dolfinx_fosls.plotting.sections import Plane, section
from dolfinx_fosls.plotting.series import checked_times, kept_times

_SNAPSHOTS, _FRAMES = 4, 41
_MILLISECONDS_A_FRAME = 120


def plot_run(
    run: Any,
    path: PathLike | None = None,
    *,
    times: ArrayLike | None = None,
    fields: Sequence[str] | None = None,
    plane: Plane = None,
    title: str | None = None,
    view: tuple[float, float] | None = None,
) -> Figure | None:
    """Draw a run's fields at several times, each field on one colour scale for all of them.

    Args:
        run: A `Run`.
        path: A picture (.png, .pdf, .svg), which also shows the mesh and the error indicators,
            or an animation (.gif). Without it, the picture belongs to pyplot.
        times: By default 4 for a picture and 41 for an animation, evenly from first to last.
            Of a thinned run they are ends of its slabs.
        fields: Their names; by default the first, "u" or "v".
        plane: As for `plot_solution`.
        title: Likewise.
        view: Likewise.

    Returns:
        The figure on rank 0, None elsewhere. That of an animation shows its last frame.
    """
    check_numbers("view", view, (2,), "(azimuth, elevation) in degrees")
    animated = path is not None and Path(path).suffix.lower() == ".gif"
    moments = _spread(run, _FRAMES if animated else _SNAPSHOTS) if times is None else times
    names = [fields] if isinstance(fields, str) else fields
    names = list(run.spaces)[:1] if names is None else list(names)
    if not names:
        raise InputError("fields must name at least one field")
    panels = [
        replace(panel, title=f"{panel.title} at t = {snapshot.time:.4g}", scale=name)
        for snapshot in map(run.at, checked_times(moments))
        for name in names
        for panel in field_panels(name, snapshot[name], None)
    ]
    if not animated:
        panels = [
            *sorted(panels, key=lambda panel: names.index(str(panel.scale))),
            *mesh_panels(run),
        ]
    mesh, title = run.domain.mesh, headline(run) if title is None else title
    samples = Samples(mesh, section(mesh, plane), panels)
    if not animated:
        return overview(mesh.comm, lambda: _painter(samples, panels, view), title, path)

    def animate() -> Figure:
        painter = _painter(samples, panels, view)
        figure, places = layout(len(names), painter.aspects, interactive=False)
        figure.suptitle(title, fontsize="medium")
        assert path is not None
        _save_gif(list(_frames(figure, places, painter)), path)
        return figure

    return on_root(mesh.comm, animate, "drawing")


def _painter(samples: Samples, panels: list[Panel], view: tuple[float, float] | None) -> Painter:
    return Painter(samples, panels, "xyz", None, view)


def _spread(run: Any, count: int) -> Array:
    if run.is_complete:
        return np.linspace(0, run.times[-1], count)
    kept = kept_times(run)
    return kept[np.rint(np.linspace(len(kept) - 1, 0, count)).astype(int)]


def _frames(figure: Figure, places: list, painter: Painter) -> Iterator[Image.Image]:
    canvas = FigureCanvasAgg(figure)
    for first in range(0, len(painter.panels), len(places)):
        for index, both in enumerate(places, start=first):
            for axes in both:
                axes.clear()
            painter.paint(index, both)
        canvas.draw()
        figure.set_layout_engine("none")  # so that nothing moves from frame to frame
        yield Image.fromarray(np.array(canvas.buffer_rgba())[..., :3])


def _save_gif(frames: list[Image.Image], path: PathLike) -> None:
    # One palette for all frames, or the colour bar would flicker.
    some = np.concatenate([np.asarray(frame) for frame in frames[:: 1 + len(frames) // 8]])
    palette = Image.new("P", (1, 1))
    palette.putpalette(palette_for(Image.fromarray(some)).tolist())
    first, *others = (f.quantize(palette=palette, dither=Image.Dither.NONE) for f in frames)
    with atomic_path(path) as temporary:
        first.save(
            temporary, save_all=True, append_images=others, duration=_MILLISECONDS_A_FRAME, loop=0
        )

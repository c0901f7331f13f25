"""Drawing the panels of a solution's picture: each on the cut, and in 3D on the surface too."""

import basix
import numpy as np
from dolfinx.mesh import Mesh
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from dolfinx_fosls.plotting import drawing, vectors
from dolfinx_fosls.plotting.colours import add_colour_bar, colour_scale, without_peaks
from dolfinx_fosls.plotting.lattice import Lattice
from dolfinx_fosls.plotting.panels import VON_MISES, Panel, colour_values
from dolfinx_fosls.plotting.perspective import Camera, Scene, best_view
from dolfinx_fosls.plotting.sampling import Array, degree_of, gather
from dolfinx_fosls.plotting.sections import Section, surface


class Samples:
    """All that the panels show, on rank 0. Creating it is collective.

    Attributes:
        polygons: Those of the cut, in its plane.
        lattices: For each panel with a function, that of the cut and in 3D that of the surface.
        values: Its function's values on each of them.
        surface: The surface's lattice; None in 2D.
    """

    def __init__(self, mesh: Mesh, cut: Section, panels: list[Panel]) -> None:
        self.cut, self.polygons = cut, gather(mesh.comm, cut.polygons[..., cut.axes])
        flat = {fine: Lattice(mesh, *cut.triangles(), fine=fine) for fine in (False, True)}
        self.surface = Lattice(mesh, *surface(mesh)) if cut.plane else None
        self.lattices: dict[int, list[Lattice]] = {}
        self.values: dict[int, list[Array]] = {}
        for index, panel in enumerate(panels):
            if panel.function is not None:
                lattices = [flat[degree_of(panel.function) > 0], self.surface]
                self.lattices[index] = [lattice for lattice in lattices if lattice]
                self.values[index] = [on.values(panel.function) for on in self.lattices[index]]


class Painter:
    """Draws samples, on rank 0 alone. `magnify` and `view` are as for `plot_solution`.

    Attributes:
        panels: What it can paint.
        aspects: Width over height of the surface's picture, if any, and of the cut.
    """

    def __init__(
        self,
        samples: Samples,
        panels: list[Panel],
        labels: str,
        magnify: float | None,
        view: tuple[float, float] | None,
    ) -> None:
        self._samples, self.panels, self._labels = samples, panels, labels
        self._factors = {
            index: vectors.magnification(samples.lattices[index], samples.values[index])
            if magnify is None
            else magnify
            for index, panel in enumerate(panels)
            if panel.style == "deformed"
        }
        self._scales: dict[str, tuple[float, float]] = {}
        # Time has a unit of its own, so its length says nothing of the shape.
        self._limit = 2 if labels[samples.cut.axes[0]] == "t" else drawing.MAX_ASPECT
        self.aspects = [drawing.aspect_of(samples.polygons, self._limit)]
        if (skin := samples.surface) is not None:
            motions = [factor * samples.values[i][1] for i, factor in self._factors.items()]
            rest, extent = skin.points.copy(), np.ptp(skin.points, axis=0)
            if labels[0] == "t":
                rest[:, 0] *= extent[1:].max() / extent[0]
            view = (
                best_view(rest, skin.triangles, next(iter(motions), None)) if view is None else view
            )
            self._camera = Camera(np.concatenate([rest, *(rest + m for m in motions)]), view)
            self._scene = Scene(self._camera, skin, rest)
            self.aspects.insert(0, self._camera.shape[1] / self._camera.shape[0])

    def paint(self, index: int, places: list[Axes]) -> None:
        """Draw a panel on one axes for each of `aspects`."""
        panel, samples, axes = self.panels[index], self._samples, places[-1]
        title = panel.title
        if panel.function is None:
            drawing.outline_polygons(axes, samples.polygons, {})
            drawing.fit(axes, samples.polygons, self._limit)
            if samples.surface:
                self._show(places[0], self._scene, self._scene.meshed())
        else:
            shown = self._shown(index)
            low, high = min(map(np.min, shown)), max(map(np.max, shown))
            scale = colour_scale(*self._shared_limits(index), panel.style == "log", {})
            colours = ScalarMappable(**scale)
            beyond = [low < colours.norm.vmin, high > colours.norm.vmax]
            beyond = beyond if panel.style != "log" else [False, False]
            if beyond[0]:
                title += f", down to {low:.3g}"
            if beyond[1] or panel.title == VON_MISES:
                title += f", up to {high:.3g}"
            if index in self._factors:
                title += f", deformed \N{MULTIPLICATION SIGN} {self._factors[index]:g}"
            aspect = self._paint_cut(index, axes, shown[0], scale)
            ends = ["neither", "min", "max", "both"][beyond[0] + 2 * beyond[1]]
            add_colour_bar(axes, colours, aspect, extend=ends)
            if samples.surface:
                self._paint_surface(index, places[0], shown[1], colours)
        x, y = (self._labels[axis] for axis in samples.cut.axes)
        axes.set(xlabel=x, ylabel=y)
        if self.aspects[0] < 0.5:
            title = title.replace(", ", ",\n")
        places[0].set_title(title, parse_math=False)
        if plane := samples.cut.plane:
            axes.set_title(f"at {self._labels[plane[0]]} = {plane[1]:.4g}", color="0.3")

    def _shown(self, index: int) -> list[Array]:
        return [colour_values(v, self.panels[index].component) for v in self._samples.values[index]]

    def _shared_limits(self, index: int) -> tuple[float, float]:
        if (name := self.panels[index].scale) is None:
            return self._limits(index)
        if name not in self._scales:
            limits = [self._limits(i) for i, panel in enumerate(self.panels) if panel.scale == name]
            self._scales[name] = float(np.min(limits)), float(np.max(limits))
        return self._scales[name]

    def _limits(self, index: int) -> tuple[float, float]:
        """Fluxes and stresses are unbounded at corners. Continuous fields are shown in full."""
        panel, shown = self.panels[index], self._shown(index)
        assert panel.function is not None
        space = panel.function.function_space.ufl_element().basix_sobolev_space
        if panel.style == "log" or space == basix.SobolevSpace.H1:
            return min(map(np.min, shown)), max(map(np.max, shown))
        areas = [lattice.areas() for lattice in self._samples.lattices[index]]
        return without_peaks(np.concatenate(shown), np.concatenate([a / a.sum() for a in areas]))

    def _paint_cut(self, index: int, axes: Axes, shown: Array, scale: dict) -> float:
        """Returns the aspect of what it drew."""
        lattice, values = self._samples.lattices[index][0], self._samples.values[index][0]
        plane, style = self._samples.cut.axes, self.panels[index].style
        points = lattice.points[:, plane]
        if style == "deformed":
            vectors.draw_outline(axes, self._samples.polygons)
            moved = points + self._factors[index] * values[:, plane]
            drawing.fill_triangles(axes, moved, lattice.triangles, shown, scale)
            return drawing.fit(axes, np.concatenate([points, moved]), margin=0.02)
        drawing.fill_triangles(axes, points, lattice.triangles, shown, scale)
        aspect = self.aspects[-1]
        if style == "arrows":
            vectors.draw_arrows(axes, points, values[:, plane], shown.max(), aspect)
        elif style == "streamlines":
            field = values[:, plane]
            vectors.draw_streamlines(axes, points, lattice.triangles, field, shown.max(), aspect)
        return drawing.fit(axes, points, self._limit)

    def _paint_surface(self, index: int, axes: Axes, shown: Array, colours: ScalarMappable) -> None:
        skin, scene = self._samples.lattices[index][1], self._scene
        if index in self._factors:
            motion = self._factors[index] * self._samples.values[index][1]
            scene = Scene(self._camera, skin, skin.points + motion)
        image = scene.coloured(shown, colours)
        if scene is not self._scene:
            image[self._scene.creases & ~scene.creases] = 0.6
        self._show(axes, scene, image)

    def _show(self, axes: Axes, scene: Scene, image: Array) -> None:
        assert self._samples.cut.plane is not None
        image[scene.trace(self._samples.cut.plane)] = (1, 0.2, 0.2)
        scene.show(axes, image, self._labels)

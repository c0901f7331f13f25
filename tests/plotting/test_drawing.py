"""Pictures hold the right values in the right places."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from matplotlib import image, pyplot
from matplotlib.figure import Figure
from mesh_files import common_folder
from pytest import approx

import dolfinx_fosls as fosls
from dolfinx_fosls import plotting

pytestmark = pytest.mark.parallel
ROOT = MPI.COMM_WORLD.rank == 0


def new_axes():
    return Figure().add_subplot() if ROOT else None


def interpolated(domain, element, values):
    function = fem.Function(fem.functionspace(domain.mesh, element))
    function.interpolate(values)
    return function


def area(artist):
    polygons = [
        polygon.T
        for path in artist.get_paths()
        for polygon in np.split(path.vertices, np.flatnonzero(path.codes == path.MOVETO)[1:])
    ]
    return sum(abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 for x, y in polygons)


def test_colours_and_arrows_of_a_vector_field_on_two_cells():
    function = interpolated(fosls.rectangle(1), ("N1curl", 1), lambda x: [1 - x[1], 2 + x[0]])
    axes = new_axes()
    length = plotting.draw_function(function, axes)
    second = plotting.draw_function(function, new_axes(), component=1)
    if not ROOT:
        assert length is None
        return
    x, y = length._triangulation.x, length._triangulation.y
    assert np.allclose(length.get_array(), np.hypot(1 - y, 2 + x))
    assert np.allclose(second.get_array(), 2 + x)
    arrows = axes.collections[-1]
    assert np.allclose(np.arctan2(arrows.V, arrows.U), np.arctan2(2 + arrows.X, 1 - arrows.Y))


@pytest.mark.parametrize(
    ("plane", "expected"),
    [(None, 3), ((2, -1e-3), 4), ((0, 0.3), 3), ((1, -0.5), 4), ((2, -1), 4), ((2, 1), 3)],
)
def test_a_cut_covers_the_domain_once(plane, expected):
    artist = plotting.draw_mesh(fosls.fichera(2), new_axes(), plane=plane)
    assert area(artist) == approx(expected) if ROOT else artist is None


def test_values_on_a_cut():
    function = interpolated(fosls.box(2), ("P", 2), lambda x: x[0] * x[2] + 3 * x[1])
    artist = plotting.draw_function(function, new_axes(), plane=(1, 0.3))
    if ROOT:
        grid = artist._triangulation
        assert np.allclose(artist.get_array(), grid.x * grid.y + 0.9)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"plane": (0, 7)}, "misses"), ({"plane": "z"}, "axis"), ({"component": 1}, "component")],
)
def test_bad_options(options, cause):
    function = interpolated(fosls.box(1), ("P", 1), lambda x: x[0])
    with pytest.raises(fosls.InputError, match=cause):
        plotting.draw_function(function, new_axes(), **options)


def test_picture_of_a_solution():
    solution = fosls.solve(fosls.Poisson(f=1.0), fosls.l_shape(2))
    squares = solution.relative_error**2
    with common_folder() as folder:
        figure = solution.plot(folder / "new" / "a.png")
        with pytest.raises(fosls.FileError, match="cannot write"):
            plotting.save_figure(figure, folder / "new" / "a.png" / "b.png")
        with pytest.raises(fosls.InputError, match="format"):
            plotting.save_figure(figure, folder / "a.txt")
        assert [path.name for path in (folder / "new").iterdir()] == ["a.png"]
        assert image.imread(folder / "new" / "a.png").std() > 0.1
    if not ROOT:
        assert figure is None
        return
    assert [axes.get_title() for axes in figure.axes] == [
        "u",
        "|sigma|",
        "mesh",
        "error indicators",
    ]
    assert area(figure.axes[2].collections[0]) == approx(3)
    assert (figure.axes[3].collections[0].get_array() ** 2).sum() == approx(
        3 * squares
    )  # by corner


def test_without_a_path_pyplot_gets_the_figure_even_of_a_zero_solution():
    figure = fosls.solve(fosls.Poisson(f=0.0), fosls.rectangle(1)).plot(fields=["sigma"])
    if ROOT:
        assert figure is pyplot.gcf() and len(figure.axes) == 3
        figure.draw_without_rendering()
        pyplot.close(figure)

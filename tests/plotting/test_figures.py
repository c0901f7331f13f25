"""The picture of each kind of solution, made of fields that are known exactly."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from matplotlib import pyplot
from pytest import approx

import dolfinx_fosls as fosls
from dolfinx_fosls.plotting import lattice, perspective

ROOT = MPI.COMM_WORLD.rank == 0
STEEL = fosls.Elasticity(f=0.0, E=210e9, nu=0.3)


@pytest.fixture(autouse=True)
def small_pictures(monkeypatch):
    monkeypatch.setattr(lattice, "MANY_TRIANGLES", 2000)
    monkeypatch.setattr(perspective, "_PIXELS", 20_000)
    yield
    pyplot.close("all")


def function(domain, values, family="P", degree=2):
    shape = np.shape(values(np.ones((3, 1))))[:-1]
    result = fem.Function(fem.functionspace(domain.mesh, (family, degree, shape)))
    result.interpolate(values)
    return result


def solution(problem, domain, u, **derived):
    return fosls.Solution(
        fields={"u": function(domain, u), "sigma": function(domain, lambda x: x[:2])},
        derived={name: function(domain, values, "DG", 1) for name, values in derived.items()},
        indicators=function(domain, lambda x: 1 + x[0] ** 2, "DG", 0),
        estimate=1.0,
        error_bound=None,
        num_dofs=1,
        problem=problem,
        domain=domain,
        degree=2,
    )


def titles(figure):
    return [axes.get_title() for axes in figure.axes]


@pytest.mark.parallel
def test_a_beam_is_seen_to_bend_on_its_surface_and_in_the_cut():
    domain = fosls.box((4, 1, 1), upper=(1, 0.05, 0.05))
    beam = solution(
        STEEL, domain, lambda x: np.outer([0, 0, -1e-6], x[0] ** 2), von_mises=lambda x: 7 * x[0]
    )
    figure = beam.plot()
    if not ROOT:
        return
    assert titles(figure)[:4] == [
        "|u|, deformed \N{MULTIPLICATION SIGN} 100000",
        "at y = 0.025",
        "von Mises stress, up to 7",
        "at y = 0.025",
    ]
    outline, cut = figure.axes[1].collections
    assert sum(np.linalg.norm(b - a) for a, b in outline.get_segments()) == approx(2.1)
    x, z = cut._triangulation.x, cut._triangulation.y
    assert [(z + 0.1 * x**2).min(), (z + 0.1 * x**2).max()] == approx([0, 0.05])

    def bright_end(axes):
        """The height of the yellow tip in the image, as a share of its width."""
        image = axes.images[0].get_array()
        rows = np.nonzero((image[..., 0] > 0.65) & (image[..., 1] > 0.6) & (image[..., 2] < 0.2))[0]
        return rows.mean() / image.shape[1]

    assert bright_end(figure.axes[2]) - bright_end(figure.axes[0]) == approx(0.11, abs=0.025)


def test_magnification_does_not_turn_a_thin_body_inside_out():
    squeezed = solution(
        STEEL, fosls.rectangle(2, upper=(50, 1)), lambda x: np.outer([0, -1e-4], x[1])
    )
    for options, height in [({}, 0.7), ({"magnify": 1000}, 0.9)]:
        grid = squeezed.plot(fields=["u"], **options).axes[0].collections[1]._triangulation
        assert grid.y.max() == approx(height)


@pytest.mark.parallel
def test_streamlines_of_a_rotation_are_arcs_within_the_domain():
    flow = solution(fosls.Stokes(), fosls.l_shape(1), lambda x: 1e-9 * np.array([-x[1], x[0]]))
    figure = flow.plot(fields=["u"])
    if ROOT:
        lines = figure.axes[0].collections[1].get_segments()
        assert len(lines) > 8 and max(np.ptp(np.hypot(*line.T)) for line in lines) < 0.02
        x, y = np.concatenate(lines).T
        assert not ((x > 0.03) & (y < -0.03)).any()
        assert all((np.diff(np.unwrap(np.angle(line @ [1, 1j]))) >= 0).all() for line in lines)


def test_a_complex_field_shows_both_parts_and_its_modulus():
    wave = solution(fosls.Helmholtz(0.0, 1.0), fosls.rectangle(1), lambda x: x[:2] * [[1], [-2]])
    figure = wave.plot()
    assert titles(figure)[:4] == ["Re u", "Im u", "|u|", "|sigma|"]
    for axes, part in zip(figure.axes, [np.real, np.imag, abs], strict=False):
        (artist,) = axes.collections  # and so no arrows
        grid = artist._triangulation
        assert np.allclose(artist.get_array(), part(grid.x - 2j * grid.y))


def test_a_singular_flux_leaves_colours_for_the_rest_and_tells_its_peak():
    def spike(x):
        return x[0] + 99 * (np.hypot(*x[:2]) < 1e-9)

    problem = fosls.Poisson(axisymmetric=True)
    _, axes, *_ = (
        solution(problem, fosls.rectangle(40), spike, q=spike).plot(fields=["u", "q"]).axes
    )
    assert axes.collections[0].norm.vmax == approx(1, abs=0.03)
    assert titles(axes.figure)[:2] == ["u", "q, up to 99"]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("r", "z")


@pytest.mark.parametrize("style", ["arrows", "streamlines", "deformed", "colours"])
def test_a_zero_field_can_be_drawn_in_any_style(style):
    rest = solution(fosls.Poisson(), fosls.box(1), lambda x: 0 * x)
    drawn = rest.plot(fields=["u"], styles={"u": style}).axes[1].collections[-1]
    assert not drawn.get_array().any() and drawn.norm(0) == 0.5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"styles": {"u": "deformed"}}, "u can be drawn as colours"),
        ({"styles": {"v": "colours"}}, "no field 'v'"),
        ({"magnify": "large"}, "magnify"),
        ({"view": (0, np.nan)}, "azimuth"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(fosls.InputError, match=cause):
        solution(fosls.Poisson(), fosls.box(1), lambda x: x[0]).plot(**options)


@pytest.mark.parametrize("style", ["arrows", "streamlines"])
def test_a_slender_body_fills_its_axes_and_has_vectors_all_across(style):
    pipe = solution(
        fosls.Stokes(), fosls.rectangle(1, upper=(1, 0.001)), lambda x: x[[1, 2]] + [[1], [0]]
    )
    axes = pipe.plot(fields=["u"], styles={"u": style}).axes[0]
    drawn = axes.collections[1]
    y = drawn.Y if style == "arrows" else np.concatenate(drawn.get_segments())[:, 1]
    assert axes.get_ylim() == approx((0, 0.001)) and np.ptp(y) > 0.0005

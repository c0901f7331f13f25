"""Marching on a few cells. It compiles no form; tests/verify/test_marching.py has the rest."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from march_cases import bump, check_polynomial

import dolfinx_fosls as fosls

pytestmark = pytest.mark.filterwarnings("error::dolfinx_fosls.FoslsWarning")

COOLING = fosls.Parabolic(u0=bump, bcs=[fosls.Robin(2.0, on="top"), fosls.Dirichlet(0, "left")])


@pytest.mark.parametrize(
    ("dim", "degree"), [(2, 1), pytest.param(2, 2, marks=pytest.mark.parallel), (2, 3), (3, 1)]
)
@pytest.mark.parametrize("pde", ["heat", "wave"])
def test_a_polynomial_of_the_degree_is_found_exactly(pde, dim, degree):
    """In 2D there are fewer cells than ranks."""
    check_polynomial(pde, dim, degree)


def test_all_forms_of_data_give_one_result():
    domain = fosls.rectangle(2)
    linear = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
    linear.interpolate(lambda x: 1 + x[0])

    def formula(x):
        return (1 + x[1]) * x[0]

    def numeric(x):
        return np.add(1, np.asarray(x[1], float)) * x[0]

    halves = {lambda x: x[1] < 0.5: formula, lambda x: x[1] > 0.5: numeric}
    first, *others = (
        fosls.march(fosls.Parabolic(f, u0, b=b), domain, T=1, steps=3).slabs[-1].values["u"]
        for f, u0, b in [
            (formula, lambda x: 1 + x[1], lambda x: (x[0], 2.0)),
            (numeric, linear, (lambda x: np.sqrt(x[0] ** 2), 2.0)),
            (halves, lambda x: np.abs(1 + x[1]), lambda x: np.array([x[0], 2 + 0 * x[1]])),
            (lambda x: linear * x[0], linear, (lambda x: x[0], 2.0)),
        ]
    )
    assert np.abs(first).max() > 0.01
    for other in others:
        np.testing.assert_allclose(other, first, atol=1e-9)


@pytest.mark.parametrize("problem", [COOLING, fosls.Wave(v0=bump)], ids=["heat", "wave"])
def test_indicators_add_up_and_the_fields_are_continuous(problem):
    run = fosls.march(problem, fosls.rectangle(2), T=0.5, degree=2, steps=4)
    comm, owned = run.domain.comm, run.domain.mesh.topology.index_map(2).size_local
    for total, by_slab, by_cell in [
        (run.estimate, run.slab_indicators, run.indicators),
        (run.relative_error, run.slab_errors, run.error_indicators),
    ]:
        assert total > 0.01
        assert (by_slab**2).sum() == pytest.approx(total**2)
        assert comm.allreduce((by_cell.x.array[:owned] ** 2).sum()) == pytest.approx(total**2)
    assert np.hypot(run.space_error, run.time_error) == pytest.approx(run.relative_error)
    name = next(iter(run.spaces))
    for earlier, later in zip(run.slabs, run.slabs[1:], strict=False):
        assert np.array_equal(earlier.values[name][-1], later.values[name][0])


def test_units_change_nothing():
    def marched(second, metre, kelvin):
        def start(x):
            return kelvin * bump([0, x[1] / metre, x[2] / metre])

        film = fosls.Robin(3 / (second * metre**2 * kelvin), 0.5 * kelvin, on="top")
        problem = fosls.Parabolic(
            u0=start,
            a=0.2 / (second * metre * kelvin),
            b=(metre / second / (metre**3 * kelvin), 0),
            capacity=2 / (metre**3 * kelvin),
            bcs=[film, fosls.Dirichlet(lambda x: kelvin * (x[0] / second) ** 3, "left")],
        )
        domain = fosls.rectangle(2, upper=(metre, metre))
        run = fosls.march(problem, domain, T=second, degree=2, steps=4, solver="blocks")
        return run.relative_error, *run.slabs[-1].values["u"][-1] / kelvin

    assert marched(1e-9, 1e6, 1e4) == pytest.approx(marched(1, 1, 1), rel=1e-6, abs=1e-8)


def test_thinning_keeps_some_slabs_and_the_hook_sees_all(capfd):
    domain, seen = fosls.rectangle(2), []
    whole = fosls.march(COOLING, domain, T=1, steps=7)
    thin = fosls.march(COOLING, domain, T=1, steps=7, keep=3, on_slab=seen.append, progress=True)
    assert "7/7" in capfd.readouterr().err
    assert [slab.index for slab in seen] == list(range(7))
    assert [slab.index for slab in thin.slabs] == [2, 5, 6]
    assert [slab.index for slab in fosls.march(COOLING, domain, T=1, steps=7, keep=0).slabs] == [6]
    assert (whole.is_complete, thin.is_complete) == (True, False)
    assert thin.relative_error == whole.relative_error
    assert np.array_equal(thin.at(3 / 7)["u"].x.array, whole.at(3 / 7)["u"].x.array)
    with pytest.raises(fosls.InputError, match="was not kept"):
        thin.at(0.5)
    with pytest.raises(fosls.InputError, match="from 0 to 1"):
        whole.at(1.01)


@pytest.mark.parametrize("problem", [COOLING, fosls.Wave(v0=bump)], ids=["heat", "wave"])
def test_a_stopped_run_resumes_to_the_same_result(problem, tmp_path):
    path, domain, seen = MPI.COMM_WORLD.bcast(tmp_path / "run.safetensors"), fosls.rectangle(2), []
    options = {"degree": 2, "solver": "direct", "checkpoint": path, "resume": True}
    fosls.march(problem, domain, T=0.4, steps=2, **options)
    resumed = fosls.march(problem, domain, T=1, steps=5, on_slab=seen.append, **options)
    whole = fosls.march(problem, domain, T=1, steps=5, degree=2, solver="direct")
    assert [slab.index for slab in seen] == [2, 3, 4]
    assert resumed.is_complete
    assert resumed.slab_indicators == pytest.approx(whole.slab_indicators, rel=1e-3)
    for changed, message in [
        ({"degree": 1}, "at degree 2"),
        ({"steps": 6}, "not the first of those"),
        ({"domain": fosls.rectangle(3)}, "another mesh"),
    ]:
        with pytest.raises(fosls.InputError, match=message):
            fosls.march(problem, **{"domain": domain, "T": 1, "steps": 5} | options | changed)


@pytest.mark.parametrize(
    ("source", "blamed"),
    [
        (lambda x: np.where(np.hypot(x[1] - 0.31, x[2] - 0.12) < 0.015, 1.0, 0.0), "space_error"),
        (lambda x: np.where(np.abs(x[0] - 0.13) < 0.01, 1.0, 0.0), "time_error"),
    ],
)
def test_a_source_between_the_quadrature_points_is_noticed(source, blamed):
    with pytest.warns(fosls.FoslsWarning, match="f has features"):
        run = fosls.march(fosls.Parabolic(source), fosls.rectangle(2), T=1, steps=2)
    assert run.estimate == 0
    assert getattr(run, blamed) > 0.9


def test_an_accuracy_out_of_reach_warns():
    with pytest.warns(fosls.FoslsWarning, match="would exceed max_dofs = 100"):
        run = fosls.march(COOLING, fosls.rectangle(2), T=1, accuracy=1e-4, max_dofs=100)
    assert not run.converged


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"problem": fosls.Poisson()}, "Parabolic or a Wave"),
        ({"T": -1}, "T must be a positive"),
        ({"steps": None}, "needs steps="),
        ({"steps": 2.5}, "steps must be"),
        ({"steps": [0, 0.7, 0.5, 1]}, "times that rise"),
        ({"accuracy": 5}, "below 1"),
        ({"degree": 0}, "degree must be"),
        ({"solver": "lu"}, "solver must be"),
        ({"resume": True}, "checkpoint="),
        pytest.param(
            {"on_slab": lambda _: 1 / MPI.COMM_WORLD.rank},
            "on_slab failed",
            marks=pytest.mark.parallel,
        ),
        pytest.param(
            {"a": lambda x: 0.7 - x[0] * x[1]}, "a must be positive", marks=pytest.mark.parallel
        ),
        ({"a": [[1, 2], [0, 1]]}, "symmetric"),
        ({"c": -1}, "c must not be negative"),
        ({"b": (1, 2, 3)}, "b must be of shape"),
        ({"f": lambda x: np.sqrt(0.6 - x[0] + 0 * x[1])}, "f has NaN .* between t = 0.5 and 1"),
        ({"f": lambda x: x[3]}, "evaluating f"),
        ({"bcs": [fosls.Robin(0.0)]}, "h must be positive"),
        ({"bcs": [fosls.Dirichlet(0, lambda x: x[0] < 0.1)]}, "space starts at"),
    ],
)
def test_bad_input_is_refused(changes, message):
    data = {key: value for key, value in changes.items() if key in vars(COOLING)}
    arguments = {"problem": replace(COOLING, **data), "T": 1, "steps": 2}
    arguments |= {key: value for key, value in changes.items() if key not in data}
    with pytest.raises(fosls.InputError, match=message):
        fosls.march(domain=fosls.rectangle(1), **arguments)


def test_a_mesh_of_space_time_is_refused():
    with pytest.raises(fosls.InputError, match="space alone"):
        fosls.march(COOLING, fosls.space_time_box(2), T=1, steps=2)

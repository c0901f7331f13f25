"""Materials, thermal strain, springs and axisymmetry, against Hooke's law in three dimensions."""

import numpy as np
import pde_cases as cases
import pytest

import dolfinx_fosls as fosls
from dolfinx_fosls import Dirichlet, Elasticity, Neumann, Pressure, Slip

pytestmark = pytest.mark.filterwarnings("error::dolfinx_fosls.FoslsWarning")

POINTS = np.array([[0.13, 0.71, 0.4], [0.83, 0.29, 0.9], [0.62, 0.93, 0.2]])


def at(function, points):
    return fosls.to_torch(function)(points).detach().numpy()


def equivalent(stress):
    first, second, third = np.linalg.eigvalsh(stress)
    return np.sqrt(((first - second) ** 2 + (second - third) ** 2 + (third - first) ** 2) / 2)


def uniform_state(seed, dim, plane):
    """E, nu, a thermal strain, and a stress and a strain (3, 3) that belong together."""
    random = np.random.default_rng(seed)
    young, nu, thermal = 10 ** random.uniform(0, 11), random.uniform(-0.5, 0.45), 1e-3
    stress = np.zeros((3, 3))
    stress[:dim, :dim] = 1e-3 * young * random.normal(size=(dim, dim))
    stress += stress.T
    if dim == 2 and plane == "strain":
        stress[2, 2] = nu * np.trace(stress) - young * thermal
    strain = ((1 + nu) * stress - nu * np.trace(stress) * np.eye(3)) / young + thermal * np.eye(3)
    return young, nu, thermal, stress, strain


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("dim", "plane"), [(2, "strain"), (2, "stress"), (3, "strain")])
def test_a_uniform_state_obeys_hookes_law(dim, plane, seed):
    young, nu, thermal, stress, strain = uniform_state(seed, dim, plane)
    moduli = {"E": young, "nu": nu}
    if seed == 2:
        moduli = {"lam": young * nu / (1 + nu) / (1 - 2 * nu), "mu": young / 2 / (1 + nu)}
    domain = fosls.rectangle(2) if dim == 2 else fosls.box(1)
    bcs = [
        Dirichlet(lambda x: strain[:dim] @ np.asarray(x, float), on="left"),
        Neumann(stress[:dim, :dim], on=[name for name in domain.facet_names if name != "left"]),
    ]
    problem = Elasticity(**moduli, plane=plane, thermal_strain=thermal, bcs=bcs)
    solution, points = fosls.solve(problem, domain), POINTS[:, :dim]
    np.testing.assert_allclose(at(solution["u"], points), points @ strain[:dim, :dim], atol=1e-12)
    np.testing.assert_allclose(at(solution["von_mises"], points), equivalent(stress))
    assert solution.relative_error < 1e-6


@pytest.mark.parallel
def test_materials_by_region_equal_their_lame_parameters():
    domain, bcs = cases.two_materials(), [Dirichlet(0.0, on="left")]
    first, second = domain.cell_names
    young = Elasticity(
        (0, 1.0), E={first: 2.5, second: 28.0}, nu={first: 0.25, second: 0.4}, bcs=bcs
    )
    lame = Elasticity((0, 1.0), {first: 1.0, second: 40.0}, {first: 1.0, second: 10.0}, bcs=bcs)
    found, wanted = (fosls.solve(problem, domain) for problem in (young, lame))
    for name in ("u", "sigma", "von_mises"):
        values = (at(solution[name], POINTS[:, :2]) for solution in (found, wanted))
        np.testing.assert_allclose(*values, rtol=1e-7)


def test_a_solution_as_the_strain_warns_if_it_looks_like_a_temperature():
    domain = fosls.rectangle(2)
    heat = fosls.solve(fosls.Poisson(0.0, bcs=[Dirichlet(300.0)]), domain)
    with pytest.warns(fosls.FoslsWarning, match="reaches 300"):
        Elasticity(E=1, nu=0.3, thermal_strain=heat).discretize(domain)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "got none of them"),
        ({"E": 1}, "either E and nu, or lam and mu; got E"),
        ({"E": 1, "nu": 0.3, "mu": 1}, "got E, nu, mu"),
        ({"E": -1, "nu": 0.3}, "E must be positive"),
        ({"E": 1, "nu": 0.6}, "reaches 0.6"),
        ({"E": 1, "nu": -1}, "reaches -1"),
        ({"E": 1, "nu": 0.5}, "take 0.499999"),
        ({"E": 1, "nu": 0.3, "plane": "thin"}, "plane must be"),
        ({"E": 1, "nu": 0.3, "plane": "stress", "axisymmetric": True}, "no axisymmetry"),
        ({"E": 1, "nu": 0.3, "axisymmetric": True, "bcs": [Dirichlet(0, "left")]}, "on the axis"),
        ({"E": 1, "nu": 0.3, "thermal_strain": (1, 2)}, "thermal_strain must be a scalar"),
    ],
)
def test_a_bad_material_is_named(arguments, message):
    with pytest.raises(fosls.InputError, match=message):
        Elasticity(**arguments).discretize(fosls.rectangle(1))


def test_plane_stress_needs_a_plate():
    with pytest.raises(fosls.InputError, match="2D mesh"):
        Elasticity(E=1, nu=0.3, plane="stress").discretize(fosls.box(1))


def test_heat_alone_loads_a_clamped_plate():
    problem = Elasticity(E=7.0, nu=0.3, plane="stress", thermal_strain=1e-3)
    solution = fosls.solve(problem, fosls.rectangle(3))
    np.testing.assert_allclose(
        at(solution["sigma"], POINTS[:1, :2])[0], [-0.01, 0, 0, -0.01], atol=1e-8
    )
    assert solution.relative_error < 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_a_warm_cylinder_under_pressure(seed):
    young, nu, thermal, *_ = uniform_state(seed, 3, "strain")
    around, along = 1e-3 * young * np.random.default_rng(seed).normal(size=2)
    bcs = [Pressure(around, on="right"), Pressure(along, on="top"), Slip(on="bottom")]
    bcs += [Slip(on="left")] * (seed == 0)  # Needless on the axis, but a habit.
    problem = Elasticity(E=young, nu=nu, thermal_strain=thermal, bcs=bcs, axisymmetric=True)
    solution, points = fosls.solve(problem, fosls.rectangle(2)), np.array([[0, 0.3], [0.6, 0.9]])
    stress = -np.array([around, along])
    strain = ((1 + nu) * stress + nu * (2 * around + along)) / young + thermal
    np.testing.assert_allclose(at(solution["u"], points), strain * points, atol=1e-12)
    np.testing.assert_allclose(at(solution["hoop_stress"], points), -around)
    np.testing.assert_allclose(at(solution["von_mises"], points), abs(around - along))


@pytest.mark.parametrize("option", [{"thermal_strain": 1e-3}, {"axisymmetric": True}])
def test_control_refuses_what_it_cannot_take(option):
    problem = fosls.OptimalControl(Elasticity(E=1, nu=0.3, **option), (1.0, 0.0), 1.0)
    with pytest.raises(fosls.UnsupportedError, match=next(iter(option))):
        problem.discretize(fosls.rectangle(1))


def test_a_hot_spot_between_the_quadrature_points_is_reported():
    def spot(x):
        return np.exp(-((x[0] - 0.41) ** 2 + (x[1] - 0.29) ** 2) / 0.002**2)

    with pytest.warns(fosls.FoslsWarning, match="thermal_strain has features"):
        solution = fosls.solve(Elasticity(E=1, nu=0.3, thermal_strain=spot), fosls.rectangle(2))
    assert solution.relative_error > 0.9

"""Published stresses from built-in problems, in metres and pascals and in mm and MPa."""

import numpy as np
import pytest
from curved_cases import block, cylinder, mapped

import dolfinx_fosls as fosls
from dolfinx_fosls import Dirichlet, Elasticity, Neumann, PointValue, Pressure, Robin, Slip

pytestmark = [
    pytest.mark.filterwarnings("error::dolfinx_fosls.FoslsWarning"),
    pytest.mark.parametrize(("m", "MPa"), [(1.0, 1e6), (1e3, 1.0)], ids=["m-Pa", "mm-MPa"]),
]


def ellipse(a, b):
    """A projection on it, which keeps z."""
    return lambda x: np.vstack([x[:2] / np.hypot(x[0] / a, x[1] / b), x[2]])


def elliptic_plate(n, m, grading=1.0):
    """The quarter of NAFEMS's plate: "left" is the hole's side, and "right" the outer one."""

    def place(points):
        s, angle = points[:, 0] ** grading, np.pi / 2 * points[:, 1] ** grading
        x, y = (2 + 1.25 * s) * np.sin(np.pi / 2 - angle), (1 + 1.75 * s) * np.sin(angle)
        return m * np.column_stack([x, y, 0.6 * points[:, 2:] - 0.3])

    plate = mapped(block(len(n), n), place)
    return plate.follow("left", ellipse(2 * m, m)).follow("right", ellipse(3.25 * m, 2.75 * m))


def test_nafems_le1(m, MPa):
    bcs = [Slip(on=["bottom", "top"]), Pressure(-10 * MPa, on="right")]
    problem = Elasticity(E=210e3 * MPa, nu=0.3, plane="stress", bcs=bcs)
    goal = PointValue("sigma", (2 * m, 0))
    stress = fosls.adapt(
        problem, elliptic_plate((4, 8), m, 2), 2, goal=goal, accuracy=0.01
    ).quantity
    assert stress.value[1, 1] == pytest.approx(92.7 * MPa, rel=0.003)
    assert abs(stress.value[1, 1] - 92.7 * MPa) <= stress.error[1, 1] < MPa


def test_nafems_le10(m, MPa):
    plate, corner = elliptic_plate((5, 12, 4), m), m * np.array([2, 0, 0.3])
    for reach in 0.33 * m * 0.8 ** np.arange(10):
        near = plate.cells(lambda x, reach=reach: np.linalg.norm(x.T - corner, axis=1) < reach)
        plate = fosls.refine(plate, near)

    def midline(x):
        return (np.hypot(x[0] / 3.25, x[1] / 2.75) > 0.97 * m) & np.isclose(x[2], 0)

    rim = [Dirichlet((0, 0, None), on="right"), Dirichlet((None, None, 0), on=midline)]
    bcs = [*rim, Slip(on=["front", "back"]), Pressure(1 * MPa, on="top")]
    with pytest.warns(fosls.FoslsWarning, match="bears a load"):
        solution = fosls.solve(Elasticity(E=210e3 * MPa, nu=0.3, bcs=bcs), plate, 2)
    stress = fosls.to_torch(solution["sigma"])(corner).reshape(3, 3)
    assert stress[1, 1].item() == pytest.approx(-5.38 * MPa, rel=0.02)


def test_kirschs_plate(m, MPa):
    def place(points):
        radius, angle = 0.01 * m * 200 ** (points[:, 0] ** 2), np.pi / 2 * points[:, 1] ** 2
        return (radius * np.sin([np.pi / 2 - angle, angle])).T

    plate = mapped(block(2, (12, 10)), place).follow("left", cylinder(0.01 * m))
    bcs = [Slip(on=["bottom", "top"]), Neumann(np.diag([0, 50 * MPa]), on="right")]
    problem = Elasticity(E=70e3 * MPa, nu=0.33, plane="stress", bcs=bcs)
    goal = PointValue("sigma", (0.01 * m, 0))
    stress = fosls.adapt(problem, plate, 2, goal=goal, accuracy=0.01).quantity
    assert stress.value[1, 1] == pytest.approx(3 * 50 * MPa, rel=0.01)
    assert abs(stress.value[1, 1] - 3 * 50 * MPa) <= stress.error[1, 1]


def test_a_heated_cylinder(m, MPa):
    """Far from its free end, a rod that is heated evenly has the stresses of an endless one."""
    radius, watt, alpha, young, nu = 0.05 * m, MPa * m**3 / 1e6, 12e-6, 200e3 * MPa, 0.3
    rod = fosls.rectangle((8, 32), (0, 0), (radius, 4 * radius))
    cooled = [Robin(2e3 * watt / m**2, 20.0, on="right")]
    conduction = fosls.Poisson(8e6 * watt / m**3, 50 * watt / m, bcs=cooled, axisymmetric=True)
    strain = alpha * (fosls.solve(conduction, rod, 3)["u"] - 20)
    bcs = [Slip(on="bottom")]
    problem = Elasticity(E=young, nu=nu, thermal_strain=strain, bcs=bcs, axisymmetric=True)
    solution = fosls.adapt(problem, rod, 2, accuracy=2e-4).solution

    drop, s = 8e6 * 0.05**2 / (4 * 50), np.linspace(0, 1, 6)
    shapes = np.array([s**2 - 1, 4 * s**2 - 2, 3 * s**2 - 1])
    radial, axial, hoop = alpha * young * drop / (4 - 4 * nu) * shapes
    mises = np.sqrt(((radial - axial) ** 2 + (axial - hoop) ** 2 + (hoop - radial) ** 2) / 2)
    net = fosls.to_torch({name: solution[name] for name in ("sigma", "hoop_stress", "von_mises")})
    found = net(np.column_stack([radius * s, 0 * s])).detach().numpy().T
    np.testing.assert_allclose(found, [radial, 0 * s, 0 * s, axial, hoop, mises], atol=MPa)

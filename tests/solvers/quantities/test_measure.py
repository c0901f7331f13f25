import numpy as np
import pytest

import dolfinx_fosls as fosls
from dolfinx_fosls.solvers import Quantity

# A wall with a uniform source, held at the left and cooled at the right.
SOURCE, A, H, HELD, AMBIENT, LENGTH, WIDTH = 2e6, 45.0, 800.0, 350.0, 290.0, 0.04, 0.03
SLOPE = (SOURCE * LENGTH * (1 + H * LENGTH / (2 * A)) - H * (HELD - AMBIENT)) / (A + H * LENGTH)
BCS = [fosls.Dirichlet(HELD, on="left"), fosls.Robin(H, AMBIENT, on="right")]
WALL = fosls.Poisson(SOURCE, A, bcs=BCS)


def temperature(x):
    return HELD + SLOPE * x - SOURCE * x**2 / (2 * A)


MEAN = HELD + SLOPE * LENGTH / 2 - SOURCE * LENGTH**2 / (6 * A)
TRUE = [
    (fosls.Mean(), MEAN),
    (fosls.Flux("left"), -A * SLOPE * WIDTH),
    (fosls.Flux("right"), H * (AMBIENT - temperature(LENGTH)) * WIDTH),
    (fosls.Flux(), -SOURCE * LENGTH * WIDTH),
]


def wall(n):
    return fosls.rectangle(n, upper=(LENGTH, WIDTH))


@pytest.mark.parallel
@pytest.mark.parametrize("n", [1, 5])
def test_the_true_value_is_inside_the_interval(n):
    solution = fosls.solve(WALL, wall(n))
    for request, true in TRUE:
        quantity = solution.measure(request)
        assert quantity.guaranteed
        assert abs(quantity.value - true) <= quantity.error < 0.05 * abs(true)


@pytest.mark.parallel
def test_a_point_value_is_an_estimate_and_says_so():
    quantity = fosls.solve(WALL, wall(4)).measure(fosls.PointValue("u", (0.013, WIDTH)))
    assert quantity.value == pytest.approx(temperature(0.013), rel=1e-12)
    assert not quantity.guaranteed
    assert str(quantity).endswith("(estimate)")


def test_a_run_for_a_goal_stops_at_its_relative_bar_and_resumes(tmp_path):
    options = {"goal": fosls.Mean(), "accuracy": 2e-5, "checkpoint": tmp_path / "run"}
    with pytest.warns(fosls.FoslsWarning, match=r"the goal at 3\d\d.* \+/- .*short of"):
        fosls.adapt(WALL, wall(2), max_levels=2, **options)
    run = fosls.adapt(WALL, wall(2), resume=True, **options)
    assert run.reason == "accuracy"
    assert abs(run.quantity.value - MEAN) <= run.quantity.error <= 2e-5 * run.quantity.value
    assert run.solution.relative_error > 100 * 2e-5


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ("u", "must be a fosls.Flux"),
        (fosls.Mean("v"), "no field 'v'"),
        (fosls.Mean(region=lambda x: x[0] > 1), "holds no cell"),
        (fosls.Flux("rihgt"), "right"),
        (fosls.Flux(lambda x: x[0] > 1), "selects no facet"),
        (fosls.Flux(field="u"), "has no flux"),
        (fosls.PointValue("u", (0.05, 0.01)), "outside the mesh"),
        (fosls.PointValue("u", (0.01, np.nan)), "outside the mesh"),
        (fosls.PointValue("u", (0.01,)), "has 2 numbers"),
    ],
)
def test_a_bad_request_is_named(request_, message):
    with pytest.raises(fosls.InputError, match=message):
        fosls.solve(WALL, wall(1)).measure(request_)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (231.0203, 0.0092, "231.02 ± 0.01"),
        (-10287.9493, 0.0061, "-10287.949 ± 0.007"),
        (9.271e7, 2.4e5, "(9.27 ± 0.03)e7"),
        (1e-17, 2.5e-9, "(0 ± 3)e-9"),
        (np.array([1.0, 0.0]), np.array([0.1, 0.0]), "[1.0 ± 0.1, 0 ± 0]"),
    ],
)
def test_printing(value, error, text):
    assert str(Quantity(value, error, True)) == text


def test_the_printed_interval_holds_the_computed_one():
    random = np.random.default_rng(0)
    for value, share in random.normal(size=(500, 2)) * 10.0 ** random.uniform(-8, 2, (500, 2)):
        error = abs(value) * max(abs(share), 1e-9)
        text, _, power = str(Quantity(value, error, True)).lstrip("(").partition(")e")
        shown, bar = (float(f"{part}e{power or 0}") for part in text.split(" ± "))
        assert abs(shown - value) + error <= bar * (1 + 1e-6) <= 2.5 * error

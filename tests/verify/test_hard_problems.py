"""With default settings we are as accurate as Galerkin's method, and know our error."""

import pytest
from hard_cases import CASES, measure

import dolfinx_fosls as fosls


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("name", CASES)
def test_beside_galerkin(name, degree):
    row = measure(CASES[name], degree)
    assert row.error <= 1.25 * row.galerkin
    if row.error < 0.5:
        assert 0.5 <= row.claimed / row.error <= 3
        assert not row.warning
    else:
        assert row.claimed >= 0.25


@pytest.mark.parametrize(
    ("name", "degree", "accuracy"),
    [
        ("Kellogg", 2, 0.02),
        ("NIST's peak", 2, 0.01),
        ("NIST's front", 3, 0.005),
        ("plane wave, k = 10", 1, 0.1),
        pytest.param("plane wave, k = 30", 2, 0.02, marks=pytest.mark.parallel),
    ],
)
@pytest.mark.filterwarnings("error::dolfinx_fosls.FoslsWarning")
def test_adapt_reaches_the_accuracy_from_a_coarse_mesh(name, degree, accuracy):
    case = CASES[name]
    coarse = fosls.rectangle(4, *case.domain().bounding_box)
    run = fosls.adapt(case.physics.problem(), coarse, degree, accuracy=accuracy)
    assert run.reason == "accuracy"
    (error,) = case.errors(run.solution.domain, degree, run.solution["u"])
    assert accuracy / 5 < error < 1.1 * accuracy

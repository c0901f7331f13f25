"""The iterative solvers give the direct solver's fields on seeded hard problems."""

import pytest
from random_problems import assert_iteration_agrees

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("ignore::dolfinx_fosls.FoslsWarning"),
]


@pytest.mark.parametrize("conservative", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_diffusion(seed, conservative):
    assert_iteration_agrees(seed, "Poisson", dim=2, cells=18, degree=1, conservative=conservative)


@pytest.mark.parametrize("seed", [2, 5, 6])
def test_elasticity(seed):
    assert_iteration_agrees(seed, "Elasticity", dim=2, cells=12, degree=1)

"""More seeded hard problems than the quick suite has time for: every PDE, degree and dimension."""

import pytest
from random_problems import assert_iteration_agrees

pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_fosls.FoslsWarning")


@pytest.mark.parametrize("conservative", [False, True])
@pytest.mark.parametrize(("dim", "cells", "degree"), [(2, 24, 2), (2, 12, 3), (3, 6, 1)])
def test_diffusion(dim, cells, degree, conservative):
    for seed in range(10, 22):
        assert_iteration_agrees(seed, "Poisson", dim, cells, degree, conservative=conservative)


@pytest.mark.parametrize("conservative", [False, True])
def test_elasticity(conservative):
    for seed in range(10):
        assert_iteration_agrees(seed, "Elasticity", 2, 12, 2, conservative=conservative)


@pytest.mark.parametrize("conservative", [False, True])
def test_stokes(conservative):
    limits = {"most_contrast": 1e4, "most_aspect": 10}
    for seed in range(6):
        assert_iteration_agrees(seed, "Stokes", 2, 12, 2, conservative=conservative, **limits)


def test_maxwell():
    for seed in range(10):
        assert_iteration_agrees(seed, "Maxwell", 3, 6, 1)

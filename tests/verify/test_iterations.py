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
    # The plain form's traces resist a rigid motion of a stiff inclusion, and u's cycle does not.
    limit = 1e14 if conservative else 1e9
    for seed in range(10):
        assert_iteration_agrees(seed, "Elasticity", 2, 12, 2, limit, conservative=conservative)


@pytest.mark.parametrize("conservative", [False, True])
def test_stokes(conservative):
    limits = {"most_contrast": 1e4, "most_aspect": 10, "may_refuse_from": 1e6}
    for seed in range(6):
        assert_iteration_agrees(seed, "Stokes", 2, 12, 2, conservative=conservative, **limits)


@pytest.mark.parametrize(("kind", "cells"), [("Poisson", 24), ("Elasticity", 12)])
def test_moderate_problems_are_never_refused(kind, cells):
    for seed in range(100, 112):
        assert_iteration_agrees(seed, kind, 2, cells, 2, most_contrast=1e3, most_aspect=20)


def test_maxwell():
    for seed in range(10):
        assert_iteration_agrees(seed, "Maxwell", 3, 6, 1)

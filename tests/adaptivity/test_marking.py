"""Marking against a plain sort of all indicators."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import dolfinx_fosls as fosls

pytestmark = pytest.mark.parallel


def marked_by(strategy, values):
    """Which of `values`, one a cell of a distributed mesh, are marked."""
    mesh = fosls.rectangle((len(values) // 2, 1)).mesh
    indicators = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    numbers = mesh.topology.original_cell_index
    indicators.x.array[indicators.function_space.dofmap.list[:, 0]] = np.asarray(values)[numbers]
    return sorted(np.concatenate(MPI.COMM_WORLD.allgather(numbers[strategy(indicators)])))


@pytest.mark.parametrize("theta", [1e-9, 0.5, 0.99])
@pytest.mark.parametrize(("spread", "scale"), [(0.1, 1), (3, 1e-200), (20, 1e100)])
def test_doerfler_marks_the_smallest_set(theta, spread, scale):
    values = np.random.default_rng(0).lognormal(0, spread, 400)
    largest_first = np.argsort(-values)
    shares = np.cumsum(values[largest_first] ** 2) / np.sum(values**2)
    expected = largest_first[: np.searchsorted(shares, theta) + 1]
    assert marked_by(fosls.Doerfler(theta), scale * values) == sorted(expected)


def test_near_ties_are_marked_together():
    values = np.array([1, 2, 2, 2, 2, 1.99]) * (1 + 1e-9 * np.arange(6))
    assert marked_by(fosls.Doerfler(0.2), values) == [1, 2, 3, 4]


def test_a_set_that_holds_exactly_theta_suffices():
    assert marked_by(fosls.Doerfler(0.5), np.array([3, 5, 4, 0]) / 7) == [1]


def test_extremes():
    values = [0, 1e-30, 1, 0.5]
    assert marked_by(fosls.Doerfler(1), values) == [1, 2, 3]
    assert marked_by(fosls.Doerfler(0.5), [0, 0]) == []
    assert marked_by(fosls.Maximum(0), values) == [0, 1, 2, 3]
    assert marked_by(fosls.Maximum(0.5), values) == [2, 3]
    assert marked_by(fosls.Maximum(1), values) == [2]


@pytest.mark.parametrize("bad", [np.nan, np.inf, -1])
def test_bad_indicators_on_one_rank_raise_on_all(bad):
    with pytest.raises(fosls.InputError, match="finite and not negative"):
        marked_by(fosls.Doerfler(), [1, 1, 1, 1, 1, bad])


@pytest.mark.parametrize("theta", [-0.1, 1.1, np.nan, "half"])
def test_bad_theta(theta):
    for strategy in (fosls.Doerfler, fosls.Maximum):
        with pytest.raises(fosls.InputError, match="theta"):
            strategy(theta)

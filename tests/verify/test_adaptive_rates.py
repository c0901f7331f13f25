"""The demos, checked against rates from theory and published values."""

import runpy

import numpy as np
import pytest
from launch import ROOT

import dolfinx_fosls as fosls

RATES = runpy.run_path(f"{ROOT}/demos/adaptive_rates.py")


def adapt(name, max_dofs, **options):
    case = RATES["CASES"][name]()
    run = fosls.adapt(case.problem, case.domain, max_dofs=max_dofs, **case.options | options)
    return run.history, case.quantity and case.quantity(run.solution)


def assert_never_rises(history):
    assert np.all(np.diff(history.column("estimate")) < 0)


def test_l_shape(tmp_path):
    results = RATES["main"](tmp_path, ["corner", "l_shape"], scale=0.15)
    rates = [run["history"].rate() for case in results.values() for run in case.values()]
    assert rates[:2] == pytest.approx([1 / 2, 1 / 3], abs=0.03)
    assert rates[2] > 0.95
    assert rates[3] == pytest.approx(1 / 3, abs=0.05)
    assert results["l_shape"]["adaptive"]["quantity"] == pytest.approx(0.2140758, abs=5e-6)
    assert_never_rises(results["l_shape"]["adaptive"]["history"])
    assert (tmp_path / "adaptive_rates.png").stat().st_size > 10_000


@pytest.mark.parametrize(("name", "max_dofs"), [("fichera", 120_000), ("maxwell", 30_000)])
def test_rate_one_third_in_3d(name, max_dofs):
    history, _ = adapt(name, max_dofs)
    assert history.rate() == pytest.approx(1 / 3, abs=0.03)
    assert_never_rises(history)


def test_coefficient_jump():
    history, error = adapt("jump", 8000)
    uniform, uniform_error = adapt("jump", 8000, marking=fosls.Maximum(0))
    assert [history.rate(), uniform.rate()] == pytest.approx([0.5, 0.195], abs=0.04)
    assert error < 0.2 * uniform_error < 0.02


@pytest.mark.parallel
def test_cooks_membrane():
    history, deflection = adapt("cook", 12_000)
    assert deflection == pytest.approx(23.97, rel=0.002)
    assert history.rate() > 0.8


def test_heat_with_a_rough_initial_value():
    history, _ = adapt("heat", 9000)
    uniform, _ = adapt("heat", 9000, marking=fosls.Maximum(0))
    assert history.rate() > uniform.rate() > 0.08
    assert history[-1].estimate < 0.95 * uniform[-1].estimate
    assert_never_rises(history)


def test_wave_follows_the_published_curve():
    """The figures are those of the code LSQwave, on other meshes."""
    history, _ = adapt("wave", 12_000)
    sizes, estimates = (np.log(history.column(name)) for name in ("num_dofs", "estimate"))
    ours = np.exp(np.interp(np.log([2404, 10346]), sizes, estimates))
    assert ours == pytest.approx([0.408, 0.322], rel=0.06)
    assert_never_rises(history)


@pytest.mark.parallel
def test_optimal_control():
    history, _ = adapt("control", 10_000)
    assert history.rate() == pytest.approx(0.5, abs=0.04)
    assert_never_rises(history)

"""Maxwell with c = 0. All solves here share one set of forms; tests/verify has more."""

import magnets
import numpy as np
import pytest
import ufl
from galerkin import integral
from magnets import VACUUM

import dolfinx_fosls as fosls

SIZE = 0.1


def solenoid(current, relative=1e5, **options):
    """An endless square coil with an iron core. `current` maps x / SIZE to the winding's J."""

    def region(x):
        across = np.abs(x[:2] - 0.5).max(axis=0)
        return np.where(across < 0.25, "iron", "coil")

    domain = magnets.blocks((4, 4, 1), region, lambda points: SIZE * points)
    f = {"coil": lambda x: current(np.asarray(x, float) / SIZE - 0.5), "iron": 0}
    mu = {"iron": relative * VACUUM, "coil": VACUUM}
    return fosls.solve(fosls.Maxwell(f, 0, mu=mu, bcs=[]), domain, **options)


def winding(x):
    return np.array([-x[1], x[0], 0 * x[0]])


@pytest.mark.filterwarnings("ignore:where c = 0 the current")
def test_a_core_multiplies_the_flux_density_and_leaves_the_field_strength():
    weak, strong = solenoid(winding, 1e3), solenoid(winding, 1e5)
    for name, ratio in [("B", 100), ("H", 1)]:
        first, second = (
            integral(s.domain, s[name][2] * s.domain.dx("iron")) for s in (weak, strong)
        )
        assert second / first == pytest.approx(ratio, rel=1e-3)
    # By Ampere's law, H in the core is the current per height, which is 3 SIZE / 32 on each axis.
    assert second / (SIZE**3 / 4) == pytest.approx(3 * SIZE / 32, rel=0.15)
    assert integral(strong.domain, ufl.div(strong["B"]) ** 2 * ufl.dx) < 1e-20


def test_a_current_that_does_not_close_is_warned_of_or_refused_with_its_imbalance():
    with pytest.warns(fosls.FoslsWarning, match=r"[1-4]\d% of it does not close"):
        solenoid(winding)
    with pytest.raises(fosls.InputError, match="100% of it does not close"):
        solenoid(lambda x: np.array([0 * x[0], 0 * x[0], 1 + 0 * x[0]]))

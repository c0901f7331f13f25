"""The blockwise sweep against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp

from dolfinx_fosls.nn.losses import residual_map


@pytest.mark.parametrize("seed", range(8))
def test_overlapping_blocks_give_the_dense_value_and_gradient(monkeypatch, seed):
    monkeypatch.setattr(residual_map, "_BLOCK_ROWS", 9)
    monkeypatch.setattr(residual_map, "_SHORTEST_RUN", 3)
    rng = np.random.default_rng(seed)
    row, column = np.indices((50, 61))
    dense = rng.normal(size=row.shape) * ((abs(row - column) < 4) | (rng.random(row.shape) < 0.02))
    dense[:, rng.integers(60, size=4)] = dense[18:27] = 0  # unused inputs, and a constant block
    dense[:, -1] = rng.normal(size=50)
    sweep = residual_map.ResidualMap(sp.csr_array(dense), np.zeros(50, int), np.zeros(1)).sweep
    for z in rng.normal(size=(3, 5, 60)):
        residuals = z @ dense[:, :-1].T + dense[:, -1]
        totals, half = sweep(z, True)
        np.testing.assert_allclose(totals, (residuals**2).sum(axis=1), rtol=1e-12)
        np.testing.assert_allclose(half, residuals @ dense[:, :-1], atol=1e-12)

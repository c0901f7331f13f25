"""The sum of squares against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from dolfinx_fosls.nn.losses import residual_map


@pytest.mark.parametrize("batch", [0, 1, 2, 3, 8, 9, 21])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 1e-4)])
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.usefixtures("either_path")
def test_any_batch_gives_the_dense_value_and_gradient(
    monkeypatch, batch, dtype, tolerance, threads
):
    monkeypatch.setattr(residual_map, "_PRODUCTS_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    rng = np.random.default_rng(batch)
    row, column = np.indices((50, 61))
    dense = rng.normal(size=row.shape) * ((abs(row - column) < 4) | (rng.random(row.shape) < 0.02))
    dense[:, rng.integers(60, size=4)] = dense[18:27] = 0  # unused inputs, and constant rows
    dense[:, -1] = rng.normal(size=50)
    total = residual_map.ResidualMap(sp.csr_array(dense), np.zeros(50, int), np.ones(1)).total
    z, outer = rng.normal(size=(60, batch)).T, rng.normal(size=batch)
    residuals = z @ dense[:, :-1].T + dense[:, -1]
    given = torch.from_numpy(z).to(dtype).requires_grad_()
    for found in (total(given).detach(), total(given.detach())):
        assert found.dtype == dtype
        np.testing.assert_allclose(found, 1 + (residuals**2).sum(axis=1), rtol=tolerance)
    total(given).backward(torch.from_numpy(outer).to(dtype))
    exact = 2 * outer[:, None] * residuals @ dense[:, :-1]
    np.testing.assert_allclose(given.grad, exact, atol=tolerance)

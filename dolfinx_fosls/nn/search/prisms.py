"""Finding the slab of time and the cell of each point."""

import numpy as np
import torch
from torch import Tensor

from dolfinx_fosls.nn.search.index import OUTSIDE, Index
from dolfinx_fosls.nn.search.locator import Locator


class PrismLocator(Locator):
    """Maps points (t, x) to `slab * cells + cell`, or to -1. The two searches are independent.

    On the border between two slabs it gives the earlier one.
    """

    def __init__(self, index: Index, time: Index) -> None:
        super().__init__(index)
        self.time = Locator(time)

    def locate(self, given: Tensor) -> Tensor:
        slab, cell = self.time.locate(given[:, :1]), super().locate(given[:, 1:])
        prism = slab * self.index.mesh.num_cells + cell
        return prism.masked_fill((slab == OUTSIDE) | (cell == OUTSIDE), OUTSIDE)

    def by_kernel(self, x: np.ndarray, rounded: bool) -> np.ndarray:
        slab = self.time.by_kernel(np.ascontiguousarray(x[:, :1]), rounded)
        cell = super().by_kernel(np.ascontiguousarray(x[:, 1:]), rounded)
        return np.where(
            np.minimum(slab, cell) < 0, OUTSIDE, slab * self.index.mesh.num_cells + cell
        )

    def step_inside(self, single: Tensor) -> Tensor:
        spatial = Locator(self.index).to(single.device)
        steps = self.time.step_inside(single[:, :1]), spatial.step_inside(single[:, 1:])
        return torch.cat(steps, dim=1)

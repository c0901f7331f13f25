"""Finding the one live cell of each point, on any device and in exported graphs."""

from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dolfinx_fosls.nn.chunks import in_chunks
from dolfinx_fosls.nn.kernel import calls
from dolfinx_fosls.nn.search.index import OUTSIDE, Index
from dolfinx_fosls.nn.tracing import is_traced

_CPU_CHUNK = 2**13
_DEVICE_CHUNK = 2**18


class Locator(torch.nn.Module):
    """Maps points (n, d) to the first cell whose half-spaces hold them, or to -1.

    That is the cell which the network's third layer selects. The kernel finds the same one.
    """

    planes: Tensor
    axes: Tensor
    strides: Tensor
    child: Tensor
    starts: Tensor
    candidates: Tensor
    bounds: Tensor

    def __init__(self, index: Index) -> None:
        super().__init__()
        self.index = index
        self.levels = index.tree.levels
        self.register_buffer("planes", torch.from_numpy(index.planes), persistent=False)
        self.register_buffer("bounds", torch.from_numpy(index.bounds), persistent=False)
        for name in ("axes", "strides", "child", "starts", "candidates"):
            array = getattr(index.tree, name)
            self.register_buffer(name, torch.from_numpy(array), persistent=False)
        # Candidates are tried in batches of growing length, each on the points still left.
        self.batches = [(0, 2), (2, 4)]
        longest = int(np.diff(index.tree.starts).max())
        while (tried := self.batches[-1][1]) < longest:
            self.batches.append((tried, min(2 * tried, longest)))

    def forward(self, x: Tensor) -> Tensor:
        return self.locate(x.detach()) if is_traced() else _Locate.apply(x.detach(), self)

    def locate(self, given: Tensor) -> Tensor:
        """The cells, outside of function transforms only."""
        if given.is_meta:
            return given.new_empty(len(given), dtype=torch.int64)
        x = given.to(self.planes.dtype)
        rounded = given.dtype == torch.float32 != x.dtype
        if calls.takes(x):
            return torch.from_numpy(self.index.locate(calls.as_array(x), rounded))
        search = self._search_nearby if rounded else self._search
        return in_chunks(search, _CPU_CHUNK if x.is_cpu else _DEVICE_CHUNK, x)

    def by_kernel(self, x: np.ndarray, rounded: bool) -> np.ndarray:
        """The same for contiguous points of the model's precision, once float32 if `rounded`."""
        return self.index.locate(x, rounded)

    def step_inside(self, single: Tensor) -> Tensor:
        """Steps into the domain for points that only their rounding to float32 puts outside."""
        x, cell = single.detach().double(), self(single)
        moved = (cell >= 0) & (self(x) < 0)
        mesh, cells = self.index.mesh, cell[moved].cpu().numpy()
        weights = np.maximum(mesh.barycentric(cells, x[moved, None].cpu().numpy()), 0)
        inside = (weights / weights.sum(axis=2, keepdims=True) @ mesh.corners(cells))[:, 0]
        return torch.zeros_like(x).index_put((moved,), x.new_tensor(inside) - x[moved])

    def _search_nearby(self, x: Tensor) -> Tensor:
        """Also finds the points that rounding to float32 may have pushed over the boundary."""
        cell = self._search(x)
        rounding = torch.finfo(torch.float32).eps * x.abs()
        within = (x + rounding >= self.bounds[0]) & (x - rounding <= self.bounds[1])
        near = torch.nonzero(within.all(1) & (cell == OUTSIDE))[:, 0]
        x, rounding = x.index_select(0, near), rounding.index_select(0, near)
        signs = x.new_tensor(list(product((-1.0, 1.0), repeat=x.shape[1])))
        slack = rounding.square().sum(1).sqrt().repeat(len(signs))
        probes = torch.cat([x + sign * rounding for sign in signs])
        found = self._search(x.repeat(len(signs), 1), probes, slack)
        return cell.scatter_reduce(0, near.repeat(len(signs)), found, "amax")

    def _boxes(self, x: Tensor) -> Tensor:
        x = x.masked_fill(x.isnan(), 0)
        grid = torch.zeros_like(x[:, 0], dtype=torch.int64)
        for _ in range(self.levels):
            origin, scale, last = self.axes.index_select(0, grid).unbind(1)
            strides = self.strides.index_select(0, grid)
            place = torch.minimum(torch.relu((x - origin) * scale), last).long()
            box = (place * strides[:, :-1]).sum(1) + strides[:, -1]
            # A child has a higher number than its parent, and a leaf has the child 0.
            grid = torch.maximum(grid, self.child.index_select(0, box).long())
        return box

    def _search(
        self, x: Tensor, probe: Tensor | None = None, slack: Tensor | None = None
    ) -> Tensor:
        """Test the candidates of each point's box (or its probe's) in order."""
        num_cells, d = self.planes.shape[0], x.shape[1]
        box = self._boxes(x if probe is None else probe)
        starts, ends = self.starts.index_select(0, box), self.starts.index_select(0, box + 1)
        cell = torch.full_like(box, num_cells)
        for begin, end in self.batches:
            left = torch.nonzero((cell == num_cells) & (starts + begin < ends))[:, 0]
            if not is_traced() and len(left) == 0:
                break
            slots = (
                starts.index_select(0, left) + torch.arange(begin, end, device=x.device)[:, None]
            )
            slots = torch.minimum(slots, ends.index_select(0, left) - 1)
            tried = self.candidates.index_select(0, slots.flatten()).long()
            planes = self.planes.index_select(0, tried).unflatten(0, slots.shape)
            tried, points = tried.view_as(slots), x.index_select(0, left)
            distance = planes[..., 0] * points[:, :1]
            for j in range(1, d):
                distance = distance + planes[..., j] * points[:, j : j + 1]
            distance = distance + planes[..., d]
            if slack is not None:
                distance = distance + slack[left, None]
            inside = distance[..., 0] > 0
            for i in range(1, d + 1):
                inside = inside & (distance[..., i] > 0)
            cell = cell.scatter(0, left, tried.masked_fill(~inside, num_cells).amin(0))
        return cell.masked_fill(cell == num_cells, OUTSIDE)


class _Locate(torch.autograd.Function):
    """Hides the search, whose steps depend on the data, from `vmap` and the other transforms."""

    @staticmethod
    def forward(x: Tensor, locator: Locator) -> Tensor:
        return locator.locate(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: Any, x: Tensor, locator: Locator) -> tuple[Tensor, int]:
        x = x.movedim(in_dims[0], 0)
        return _Locate.apply(x.flatten(0, 1), locator).reshape(x.shape[:2]), 0

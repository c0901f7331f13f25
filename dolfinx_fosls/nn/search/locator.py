"""Finding the one live cell of each point, on any device and in exported graphs."""

from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dolfinx_fosls.nn.chunks import in_chunks
from dolfinx_fosls.nn.search.walk import OUTSIDE, UNDECIDED, Walker

_CPU_CHUNK = 2**15
_CPU_SEARCH_CHUNK = 2**12
_DEVICE_CHUNK = 2**18


class Locator(torch.nn.Module):
    """Maps points (n, d) to the first cell whose half-spaces hold them, or to -1.

    That is the cell which the network's third layer selects.
    """

    planes: Tensor
    axes: Tensor
    strides: Tensor
    child: Tensor
    starts: Tensor
    candidates: Tensor

    def __init__(self, walker: Walker) -> None:
        super().__init__()
        self.walker = walker
        self.register_buffer("planes", torch.from_numpy(walker.planes), persistent=False)
        for name in ("axes", "strides", "child", "starts", "candidates"):
            array = getattr(walker.tree, name)
            self.register_buffer(name, torch.from_numpy(array), persistent=False)
        # Candidates are tried in batches of growing length, each on the points still left.
        self.batches = [(0, 2), (2, 4)]
        longest = int(np.diff(walker.tree.starts).max())
        while (tried := self.batches[-1][1]) < longest:
            self.batches.append((tried, min(2 * tried, longest)))

    def forward(self, x: Tensor) -> Tensor:
        if torch.compiler.is_compiling():
            return self._search(x.detach().to(self.planes.dtype))
        return _Locate.apply(x.detach(), self)

    def locate(self, given: Tensor) -> Tensor:
        """The cells, for plain tensors only."""
        if given.is_meta:
            return given.new_empty(len(given), dtype=torch.int64)
        x = given.to(self.planes.dtype)
        if x.is_cpu:
            cell = in_chunks(self._walk, _CPU_CHUNK, x)
            rest = torch.from_numpy(np.flatnonzero(cell.numpy() == UNDECIDED))
            if len(rest):
                cell[rest] = in_chunks(self._search, _CPU_SEARCH_CHUNK, x[rest])
        else:
            cell = in_chunks(self._search, _DEVICE_CHUNK, x)
        if given.dtype == torch.float32 != x.dtype:
            missed = torch.nonzero(cell == OUTSIDE)[:, 0]
            if len(missed):
                cell[missed] = in_chunks(self._search_nearby, _CPU_CHUNK, x[missed])
        return cell

    def _walk(self, x: Tensor) -> Tensor:
        return torch.from_numpy(self.walker.locate(np.ascontiguousarray(x.numpy())))

    def _search_nearby(self, x: Tensor) -> Tensor:
        """Cells for points that rounding to float32 may have pushed over the boundary."""
        cell = x.new_full((len(x),), OUTSIDE, dtype=torch.int64)
        rounding = torch.finfo(torch.float32).eps * x.abs()
        low, high = x.new_tensor(self.walker.low), x.new_tensor(self.walker.high)
        near = torch.nonzero(((x + rounding >= low) & (x - rounding <= high)).all(1))[:, 0]
        x, rounding = x[near], rounding[near]
        for signs in product((-1.0, 1.0), repeat=x.shape[1]):
            found = self._search(x, x + x.new_tensor(signs) * rounding, rounding.norm(dim=1))
            cell[near] = torch.maximum(cell[near], found)
        return cell

    def _boxes(self, x: Tensor) -> Tensor:
        x = x.masked_fill(x.isnan(), 0)
        grid = torch.zeros_like(x[:, 0], dtype=torch.int64)
        for _ in range(self.walker.tree.levels):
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
            if not torch.compiler.is_compiling() and len(left) == 0:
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

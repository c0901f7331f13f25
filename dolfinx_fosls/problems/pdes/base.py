"""What the built-in PDEs have in common."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_fosls.errors import InputError
from dolfinx_fosls.problems.boundary.conditions import Condition
from dolfinx_fosls.problems.problem import Problem


@dataclass(frozen=True, eq=False, kw_only=True)
class PDE(Problem):
    """A built-in problem, whose residuals are weighted to one physical unit.

    Attributes:
        bcs: Without it, zero Dirichlet values on the whole boundary. With it, boundary that
            no condition names has zero flux or traction.
        length: The length scale in the weights; by default the longest side of the mesh's
            bounding box (of space alone, in space-time).
    """

    bcs: Sequence[Condition] | None = None
    length: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class StationaryPDE(PDE):
    """A built-in problem without time, which has a plain and a conservative form.

    Attributes:
        conservative: True keeps the balance laws exactly, and False minimises the functional
            over all fields. By default, the form that the PDE needs to be accurate.
    """

    conservative: bool | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.conservative, bool | np.bool_ | None):
            raise InputError(f"conservative must be True, False or None: {self.conservative!r}")

    def in_form(self, conservative: bool, *, insist: bool = False) -> Problem:
        chosen = self.conservative is not None or self._asks_for_plain
        return self if chosen and not insist else replace(self, conservative=conservative)

    @property
    def _asks_for_plain(self) -> bool:
        """Whether an argument is given that only the plain functional's minimum depends on."""
        return self.length is not None

    def _conserves(self, by_default: bool = True) -> bool:
        if self.conservative is None:
            return by_default and not self._asks_for_plain
        return bool(self.conservative)

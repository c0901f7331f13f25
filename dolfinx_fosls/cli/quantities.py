"""The quantities of --measure and --goal, which are short phrases."""

import re
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

import dolfinx_fosls as fosls
from dolfinx_fosls.cli.encoding import readable
from dolfinx_fosls.cli.inputs import Reader, blaming
from dolfinx_fosls.cli.pde_options import QUANTITIES
from dolfinx_fosls.cli.places import points
from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import FoslsError, InputError, warn
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.solvers import Quantity


class Quantities:
    """What the options ask for. Misspelt places are refused now, before the solve. Collective.

    Attributes:
        goal: The request to refine for, or None.
    """

    def __init__(self, options: Namespace, reader: Reader, domain: Domain) -> None:
        self._requests: dict[str, Any] = {}
        goals = [] if options.goal is None else [options.goal]
        for option, texts in {"--goal": goals, "--measure": options.measure}.items():
            for text in map(readable, texts):
                with blaming(option):
                    _check_place(self._requests.setdefault(text, _read(text, reader)), domain)
        self.goal = self._requests[readable(goals[0])] if goals else None

    def __bool__(self) -> bool:
        return bool(self._requests)

    def measure(
        self, solution: Any, of_goal: Quantity | None
    ) -> Iterator[tuple[str, Quantity | None]]:
        """Each phrase and its quantity. A failure warns and gives None, to save the solution."""
        for text, request in self._requests.items():
            try:
                quantity = of_goal if request is self.goal else solution.measure(request)
            except FoslsError as error:
                quantity = None
                warn(f"cannot measure {text!r}: {error}")
            yield text, quantity


def as_entry(text: str, quantity: Quantity | None) -> dict[str, Any]:
    """For the report, which holds null for what is not finite."""
    value, error = (np.nan, np.nan) if quantity is None else (quantity.value, quantity.error)
    return {
        "quantity": text,
        "value": np.where(np.isfinite(value), value, np.array(None)).tolist(),
        "error": np.where(np.isfinite(error), error, np.array(None)).tolist(),
        "guaranteed": quantity is not None and bool(quantity.guaranteed),
        "text": None if quantity is None else str(quantity),
    }


def _read(text: str, reader: Reader) -> Any:
    """A `Flux`, `Mean` or `PointValue`. The place comes last, so that it may have any name."""

    def matching(pattern: str) -> re.Match[str] | None:
        return re.fullmatch(r"\s*" + pattern.replace(" ", r"\s+"), text, re.DOTALL)

    if match := matching(r"flux(?: of (\w+))?(?: (?:on|through)\s(.+)|\s*)"):
        return fosls.Flux(match[2] and reader.boundary.read(match[2]), field=match[1] or "sigma")
    if match := matching(r"mean (?:of )?(\w+) in\s(.+)"):
        return fosls.Mean(match[1], region=reader.regions.read(match[2]))
    if match := matching(r"mean (?:of )?(\w+)(?: on\s(.+)|\s*)"):
        return fosls.Mean(match[1], on=match[2] and reader.boundary.read(match[2]))
    if (match := matching(r"(\w+) at (.+)")) and len(where := points(match[2])) == 1:
        return fosls.PointValue(match[1], where[0])
    raise InputError(f"{text!r} is none of {QUANTITIES}")


def _check_place(request: Any, domain: Domain) -> None:
    if isinstance(request, fosls.PointValue):
        low, high = domain.bounding_box
        if len(request.point) != domain.dim:
            raise InputError(f"a point here has {domain.dim} numbers: {request.point}")
        # A curved boundary may bulge beyond the mesh's box.
        if (abs(request.point - (low + high) / 2) > 0.6 * (high - low)).any():
            raise InputError(f"the point {request.point} lies outside the mesh")
        return
    region = getattr(request, "region", None)
    if isinstance(request.on if region is None else region, list):
        raise InputError('a point has a value, as in "u at 0.6,0.2", but no mean or flux')
    selected = domain.facets(request.on) if region is None else domain.cells(region)
    if not any_rank(domain.comm, len(selected)):
        raise InputError(f"{region or request.on!r} selects nothing")

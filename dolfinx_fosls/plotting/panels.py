"""Which panels the picture of a solution has."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx.fem import Function

from dolfinx_fosls.errors import InputError
from dolfinx_fosls.plotting.sampling import Array

VON_MISES = "von Mises stress"
VECTOR_STYLES = ("arrows", "streamlines", "deformed")
# By the name of a problem's class, since pictures know nothing of problems.
_STYLES = {
    "Elasticity": {"u": "deformed"},
    "Stokes": {"u": "streamlines"},
    "Maxwell": {"B": "streamlines"},
}
_BETTER_THAN_SIGMA = ("von_mises", "H")


@dataclass(frozen=True)
class Panel:
    """One function, or without one the mesh.

    Attributes:
        style: One of `VECTOR_STYLES`, "log", or "colours" for nothing but those.
        component: The entry to draw; by default the length.
        scale: Panels that name the same share their colours.
    """

    title: str
    function: Function | None = None
    style: str = "colours"
    component: int | None = None
    scale: str | None = None


def colour_values(values: Array, component: int | None) -> Array:
    """Of values (points, components), the one component or else the length."""
    whole = component is None and values.shape[1] > 1
    return np.linalg.norm(values, axis=1) if whole else values[:, component or 0]


def equation(solution: Any) -> Any:
    """The solution's problem, or the state's of a control problem."""
    return getattr(solution.problem, "state", solution.problem)


def choose_panels(
    solution: Any, fields: Sequence[str] | None, styles: Mapping[str, str] | None
) -> list[Panel]:
    """The fields' panels, then the mesh and the indicators. See `plot_solution`."""
    if fields is None:
        fields = [*solution.fields, *solution.derived]
        if any(name in solution.derived for name in _BETTER_THAN_SIGMA):
            fields = [name for name in fields if name != "sigma"]
    chosen = _usual_styles(solution) | dict(styles or {})
    for name in styles or {}:
        field_panels(name, solution[name], chosen[name])  # to refuse a misspelt name or style
    panels = [
        panel
        for name in ([fields] if isinstance(fields, str) else fields)
        for panel in field_panels(name, solution[name], chosen.get(name))
    ]
    return [*panels, *mesh_panels(solution)]


def mesh_panels(solution: Any) -> list[Panel]:
    """The mesh and the indicators of a solution or a run."""
    shares = solution.indicators if solution.error_indicators is None else solution.error_indicators
    return [Panel("mesh"), Panel("error indicators", shares, "log")]


def _usual_styles(solution: Any) -> dict[str, str]:
    kinds = [kind.__name__ for kind in type(equation(solution)).__mro__]
    if "Helmholtz" in kinds and solution["u"].ufl_shape:
        return dict.fromkeys([*solution.fields, *solution.derived], "colours") | {"u": "complex"}
    return next((_STYLES[kind] for kind in kinds if kind in _STYLES), {})


def field_panels(name: str, function: Function, style: str | None) -> list[Panel]:
    """Those that show one field."""
    size, dim = math.prod(function.ufl_shape), function.function_space.mesh.geometry.dim
    fitting = [*VECTOR_STYLES * (size == dim), "colours", *["complex"] * (size == 2)]
    style = style or fitting[0]
    if style not in fitting:
        raise InputError(f"{name} can be drawn as {', '.join(fitting)}, not as {style!r}")
    if style == "complex":
        parts = [
            Panel(f"{part} {name}", function, component=i) for i, part in enumerate(["Re", "Im"])
        ]
        return [*parts, Panel(f"|{name}|", function)]
    title = VON_MISES if name == "von_mises" else name if size == 1 else f"|{name}|"
    return [Panel(title, function, style)]

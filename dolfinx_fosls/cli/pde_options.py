"""Each PDE's subcommand and options, which follow from the fields and docstring of its class."""

import ast
import re
from dataclasses import dataclass
from typing import Literal

from dolfinx_fosls.common import catalogue

CONTROL = "optimal-control"

# What a class does not tell. A PDE needs no entry in either table.
_DOMAINS = {"maxwell": "box"}
_EXAMPLES = {
    "poisson": "--domain l-shape --f 1 --tol 0.05",
    "helmholtz": '--n 16 --degree 2 --k 6 --f "exp(-80*((x-0.3)^2 + (y-0.5)^2))"',
    "elasticity": "--domain cook --degree 2 --lam 0.375 --mu 0.375 --dirichlet left=0 "
    "--neumann right=0,1/16",
    "maxwell": '--c 1 --f "-y, x, 0"',
    "stokes": '--degree 2 --dirichlet "left=4*y*(1-y), 0" --dirichlet top,bottom=0',
    "parabolic": '--n 32 --T 0.5 --u0 "sin(pi*x)"',
    "wave": '--n 32 --v0 "sin(pi*x)"',
    CONTROL: '--state poisson --n 16 --target "sin(pi*x)*sin(pi*y)" --regularization 1e-3',
}
# Arguments that the class requires, but the command does not.
_IMPLIED = {"f": 0.0, "target": None}
# The kinds of boundary condition: what the option takes, and its help.
CONDITIONS = {
    "dirichlet": ("[WHERE=]FORMULA", "boundary values; without any condition, 0 everywhere"),
    "neumann": ("[WHERE=]FORMULA", "flux or traction; 0 where no condition is given"),
    "robin": ("[WHERE=]H[,AMBIENT]", "convection or springs: sigma n = H (AMBIENT - u)"),
    "pressure": ("[WHERE=]FORMULA", "a load that pushes along the normal"),
    "slip": ("WHERE", "a roller or a plane of symmetry"),
    "outflow": ("WHERE", "an outlet that leaves a developed flow undisturbed"),
    "absorbing": ("[WHERE=]G", "du/dn - i k u = G, which lets waves out; WHERE alone means G = 0"),
}
QUANTITIES = (
    '"flux on WHERE", "mean FIELD", "mean FIELD in REGION", "mean FIELD on WHERE", "FIELD at X,Y"'
)


@dataclass(frozen=True)
class Option:
    """The option for one argument of a PDE."""

    kind: Literal["formula", "positive", "choice", "switch"]
    help: str
    required: bool
    choices: tuple[str, ...] = ()


@dataclass(frozen=True)
class Entry:
    """A PDE as the command offers it. `implied` holds the defaults that its class lacks."""

    class_name: str
    equation: str
    options: dict[str, Option]
    implied: dict[str, float | None]
    space_time: bool
    domain: str
    example: str
    conditions: tuple[str, ...]


def flag(name: str) -> str:
    """The option for a keyword argument."""
    return "--" + name.replace("_", "-")


def _option(name: str, argument: catalogue.Argument) -> Option | None:
    """None for the types that have no option, such as boundary conditions."""
    text = re.split(r"(?<=\S)\. (?=[A-Z]|$)", argument.description.replace("`", "") + " ")[0]
    text = text.strip()
    if argument.annotation == "bool":
        return Option("switch", text, required=False)
    if (default := _default(name, argument)) is not None:
        text += f" (default {default})"
    required = argument.default is None and name not in _IMPLIED
    annotation = argument.annotation.removesuffix(" | None")
    if annotation in ("Data", "float"):
        return Option("formula" if annotation == "Data" else "positive", text, required)
    if annotation.startswith("Literal["):
        choices = ast.literal_eval(annotation.removeprefix("Literal"))
        return Option("choice", text, required, tuple(choices))
    return None


def _default(name: str, argument: catalogue.Argument) -> str | None:
    """The default as one would type it, if it is a plain value."""
    try:
        value = ast.literal_eval(argument.default) if argument.default else _IMPLIED.get(name)
    except ValueError:
        return None
    return None if value is None else str(value).removesuffix(".0")


def _entry(command: str, pde: catalogue.Description) -> Entry:
    options = {
        name: option
        for name, argument in pde.arguments.items()
        if (option := _option(name, argument))
    }
    ones = (f"{flag(n)} {(*o.choices, 1)[0]}" for n, o in options.items() if o.required)
    return Entry(
        pde.name,
        pde.summary.replace("`", ""),
        options,
        {n: _IMPLIED[n] for n in options if n in _IMPLIED and pde.arguments[n].default is None},
        pde.space_time,
        _DOMAINS.get(command, "interval" if pde.space_time else "rectangle"),
        _EXAMPLES.get(command) or " ".join([*ones, "--dirichlet 0"]),
        tuple(
            kind
            for kind in CONDITIONS
            if kind in ("dirichlet", "neumann") or kind.title() in pde.imported
        ),
    )


_CLASSES = {re.sub("(?<=[a-z])(?=[A-Z])", "-", name).lower(): name for name in catalogue.names()}
PROBLEMS = {name: _entry(name, catalogue.describe(_CLASSES[name])) for name in sorted(_CLASSES)}
# The wave equation states no adjoint.
STATES = tuple(name for name in PROBLEMS if name not in (CONTROL, "wave"))
STATE_OPTIONS = {
    name: option for state in STATES for name, option in PROBLEMS[state].options.items()
}
STATE_CONDITIONS = tuple(
    kind for kind in CONDITIONS if any(kind in PROBLEMS[state].conditions for state in STATES)
)

"""From the options of `fosls solve` to a domain and a problem."""

import math
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dolfinx_fosls import mesh, problems
from dolfinx_fosls.cli import earlier
from dolfinx_fosls.cli.formulas import RESERVED, Formula, coordinates, split_first
from dolfinx_fosls.cli.pde_options import CONDITIONS, CONTROL, PROBLEMS, STATE_OPTIONS, Entry, flag
from dolfinx_fosls.cli.places import Places
from dolfinx_fosls.common.parallel import collective_errors
from dolfinx_fosls.errors import InputError, warn
from dolfinx_fosls.mesh import Domain

_STOCK: dict[str, Callable[..., Domain]] = {
    "rectangle": mesh.rectangle,
    "box": mesh.box,
    "l-shape": mesh.l_shape,
    "fichera": mesh.fichera,
    "cook": mesh.cook_membrane,
    "interval": mesh.space_time_box,
}
_BOXES = {"rectangle": (2, 8), "box": (3, 4), "interval": (2, 8)}  # dimension, default of --n
_MOST_CELLS = 200_000  # that a box is given merely to keep their shape


def _pde(options: Namespace) -> str:
    return str(options.state if options.problem == CONTROL else options.problem)


def domain_name(options: Namespace) -> str:
    """The mesh file or the stock domain."""
    return str(options.mesh or options.domain or PROBLEMS[_pde(options)].domain)


def make_domain(options: Namespace) -> Domain:
    """The mesh to solve on. For an evolution it holds time too, unless that marches."""
    evolves = PROBLEMS[_pde(options)].space_time
    if not evolves:
        refuse(options, ["T", "steps", "space_time_mesh"], "applies to space-time problems only")
    time = _given(options, ["T", "steps"])
    if options.mesh:
        refuse(options, ["n", "lower", "upper"], "applies to stock domains, not to --mesh")
        domain = mesh.read_mesh(
            options.mesh,
            tag_array=options.tag_array,
            facets=options.facets,
            merge=options.merge,
            curved=options.curved,
        )
        if options.space_time_mesh:
            refuse(options, [*time, "march"], "does not apply to a --space-time-mesh")
        elif evolves and not _settle_marching(options, domain):
            domain = mesh.extrude(domain, **time)
    else:
        refuse(
            options, ["tag_array", "facets", "merge", "curved", "space_time_mesh"], "needs --mesh"
        )
        name = domain_name(options)
        if name not in _BOXES:
            refuse(options, ["lower", "upper"], f"does not apply to {name}")
        if name == "interval" and not evolves:
            raise InputError("--domain interval serves space-time problems only")
        if name == "interval":
            refuse(options, ["march"], "needs a 2D or 3D domain, such as --domain rectangle")
        given = _given(options, ["n", "lower", "upper"])
        shape = {key: value[0] if len(value) == 1 else value for key, value in given.items()}
        time = {"steps": default_steps(options)} | time
        if name in _BOXES:
            shape = _with_even_cells(shape, *_BOXES[name])
        domain = _STOCK[name](**shape, **(time if name == "interval" else {}))
        if evolves and name != "interval" and not _settle_marching(options, domain):
            domain = mesh.extrude(domain, **time)
    for _ in range(options.refine):
        domain = mesh.refine(domain, bisections=domain.dim)
    return domain


def default_steps(options: Namespace) -> int:
    """The divisions in time without --steps."""
    return int(max(options.n or [8]))


def _settle_marching(options: Namespace, space: Domain) -> bool:
    """Set `options.march` where there is no other way, and return it."""
    options.march |= space.dim == 3 and options.problem != CONTROL
    return bool(options.march)


def _with_even_cells(shape: dict[str, Any], dim: int, default: int) -> dict[str, Any]:
    """A box's arguments, with a single `n` spread over the sides so that cells are near-cubic."""
    n, lower, upper = shape.get("n", default), shape.get("lower", 0.0), shape.get("upper", 1.0)
    if np.ndim(n) or {np.size(lower), np.size(upper)} - {1} != {dim}:
        return shape
    with np.errstate(all="ignore"):
        sides = np.subtract(upper, lower)
        ratios = sides / sides.min()
    if sides.min() <= 0 or not np.isfinite(ratios).all():
        return shape  # The stock domain tells what is wrong with the corners.
    room = max(math.log(_MOST_CELLS / math.factorial(dim)) - dim * math.log(n), 0)
    needed = np.log(ratios).sum()
    counts = np.rint(n * ratios ** (room / needed if needed > room else 1)).astype(int).tolist()
    if np.ptp(np.log(ratios / counts)) > math.log(2):
        warn(
            f"near-cubic cells would be too many for this box, so it gets stretched ones, with "
            f"--n {','.join(map(str, counts))}; give one number a side to choose"
        )
    return shape | {"n": counts}


def make_problem(options: Namespace, reader: "Reader") -> problems.Problem:
    """The problem, with formulas as its data."""
    pde = _pde(options)
    entry = PROBLEMS[pde]
    for name, option in entry.options.items():
        if option.required and getattr(options, name) is None:
            raise InputError(f"{pde} needs {flag(name)}")
    others = [
        n for n in [*STATE_OPTIONS, *CONDITIONS] if n not in [*entry.options, *entry.conditions]
    ]
    refuse(options, others, f"does not apply to --state {pde}")
    bcs = [
        reader.condition(kind, text)
        for kind, texts in _given(options, entry.conditions).items()
        for text in texts
    ]
    state = getattr(problems, entry.class_name)(**reader.arguments(entry, options), bcs=bcs or None)
    if options.problem != CONTROL:
        return state

    if not _given(options, ["target", "final_target"]):
        raise InputError(f"{CONTROL} needs --target")
    control = reader.arguments(PROBLEMS[CONTROL], options)
    control = {name: value for name, value in control.items() if name not in entry.options}
    if options.region is not None:
        with blaming("--region"):
            control["region"] = reader.regions.read(options.region)
    return problems.OptimalControl(state=state, **control)


def refuse(options: Namespace, names: list[str], why: str) -> None:
    """Raise if one of these options was given, which would otherwise be ignored."""
    for name in _given(options, names):
        raise InputError(f"{flag(name)} {why}")


def _given(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    values = {name: getattr(options, name, None) for name in names}
    return {
        name: value for name, value in values.items() if value is not None and value is not False
    }


@contextmanager
def blaming(option: str) -> Iterator[None]:
    """Name the option in the errors of the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


class Reader:
    """Reads the values of options, with the names that the domain and the problem give a meaning.

    Attributes:
        regions: Reads selections of cells.
        boundary: Reads selections of facets, edges and points.
    """

    def __init__(self, options: Namespace, domain: Domain) -> None:
        self._domain = domain
        evolves, dim = PROBLEMS[_pde(options)].space_time, domain.dim + options.march
        self._variables = coordinates(("txyz" if evolves else "xyz")[:dim])
        if getattr(options, "axisymmetric", False):
            self._variables |= coordinates("rz")
        with blaming("--earlier"), collective_errors(domain.comm):
            for text in options.earlier:
                name, values = earlier.load(text, dim, [*RESERVED, *self._variables], evolves)
                self._variables[name] = values
        self.regions = Places(domain.cell_names, self._variables)
        self.boundary = Places(
            [*domain.facet_names, *domain.edge_names, *domain.point_names], self._variables
        )

    def arguments(self, entry: Entry, options: Namespace) -> dict[str, Any]:
        """The keyword arguments for the entry's class."""
        values: dict[str, Any] = dict(entry.implied)
        for name, value in _given(options, entry.options).items():
            with blaming(flag(name)):
                values[name] = self._data(value) if entry.options[name].kind == "formula" else value
        return values

    def condition(self, kind: str, text: str) -> Any:
        """The boundary condition that one use of the option `kind` states."""
        make = getattr(problems, kind.title())
        with blaming(flag(kind)):
            if CONDITIONS[kind][0] == "WHERE" or (kind == "absorbing" and self._is_a_part(text)):
                return make(on=self.boundary.read(text))
            on, formula = self.boundary.split(text)
            parts = split_first(formula) if kind == "robin" else [formula]
            values = [
                Formula(part, self._variables, free=kind == "dirichlet").as_data()
                for part in parts
                if part is not None
            ]
            return make(*values, on=on)

    def _is_a_part(self, text: str) -> bool:
        """Whether `text` is WHERE alone. Whole numbers are tags, except a 0 that is none."""
        if text.strip() == "0":
            return self._domain.has_facet_group(0)
        if self.boundary.groups(text) is not None:
            return True
        try:
            return self.boundary.split(text)[0] is None and callable(self.boundary.read(text))
        except InputError:
            return False

    def _data(self, texts: list[str]) -> Any:
        pairs = [self.regions.split(text) for text in texts]
        if any(isinstance(on, list) for on, _ in pairs):
            raise InputError("data is given by region, not at points")
        table = {on: Formula(formula, self._variables).as_data() for on, formula in pairs}
        if len(pairs) > 1 and (None in table or len(table) < len(pairs)):
            raise InputError("give it once, or once for each region as REGION=FORMULA")
        return table.get(None, table)

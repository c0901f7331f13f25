"""From the options of `fosls solve` to a domain and a problem."""

import re
import unicodedata
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from dolfinx_fosls import mesh, problems
from dolfinx_fosls.cli.formulas import Formula
from dolfinx_fosls.cli.pde_options import CONTROL, PROBLEMS, STATE_OPTIONS, Entry, flag
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh import Domain

_STOCK: dict[str, Callable[..., Domain]] = {
    "rectangle": mesh.rectangle,
    "box": mesh.box,
    "l-shape": mesh.l_shape,
    "fichera": mesh.fichera,
    "cook": mesh.cook_membrane,
    "interval": mesh.space_time_box,
}


def _pde(options: Namespace) -> str:
    return str(options.state if options.problem == CONTROL else options.problem)


def domain_name(options: Namespace) -> str:
    """The mesh file or the stock domain."""
    return str(options.mesh or options.domain or PROBLEMS[_pde(options)].domain)


def make_domain(options: Namespace) -> Domain:
    """The mesh to solve on; for an evolution, in space and time."""
    evolves = PROBLEMS[_pde(options)].space_time
    if not evolves:
        refuse(options, ["T", "steps", "space_time_mesh"], "applies to space-time problems only")
    time = _given(options, ["T", "steps"])
    if options.mesh:
        refuse(options, ["n", "lower", "upper"], "applies to stock domains, not to --mesh")
        domain = mesh.read_mesh(options.mesh, tag_array=options.tag_array)
        if options.space_time_mesh:
            refuse(options, list(time), "does not apply to a --space-time-mesh")
        elif evolves:
            domain = mesh.extrude(domain, **time)
    else:
        refuse(options, ["tag_array", "space_time_mesh"], "needs --mesh")
        name = domain_name(options)
        if name not in ("rectangle", "box", "interval"):
            refuse(options, ["lower", "upper"], f"does not apply to {name}")
        if name == "interval" and not evolves:
            raise InputError("--domain interval serves space-time problems only")
        given = _given(options, ["n", "lower", "upper"])
        shape = {key: value[0] if len(value) == 1 else value for key, value in given.items()}
        domain = _STOCK[name](**shape, **(time if name == "interval" else {}))
        if evolves and name != "interval":
            domain = mesh.extrude(domain, **({"steps": max(options.n or [8])} | time))
    for _ in range(options.refine):
        domain = mesh.refine(domain, bisections=domain.dim)
    return domain


def make_problem(options: Namespace, domain: Domain) -> problems.Problem:
    """The problem, with formulas as its data."""
    pde = _pde(options)
    entry = PROBLEMS[pde]
    reader = _Reader(domain, ("txy" if entry.space_time else "xyz")[: domain.dim])
    for name, option in entry.options.items():
        if option.required and getattr(options, name) is None:
            raise InputError(f"{pde} needs {flag(name)}")
    bcs = [reader.condition("Dirichlet", text) for text in options.dirichlet]
    bcs += [reader.condition("Neumann", text) for text in options.neumann]
    state = getattr(problems, entry.class_name)(**reader.arguments(entry, options), bcs=bcs or None)
    if options.problem != CONTROL:
        return state

    others = [name for name in STATE_OPTIONS if name not in entry.options]
    refuse(options, others, f"does not apply to --state {pde}")
    if not _given(options, ["target", "final_target"]):
        raise InputError(f"{CONTROL} needs --target")
    control = reader.arguments(PROBLEMS[CONTROL], options)
    control = {name: value for name, value in control.items() if name not in entry.options}
    if options.region is not None:
        with _blaming("--region"):
            control["region"] = reader.where(options.region, domain.cell_names)
    return problems.OptimalControl(state=state, **control)


def refuse(options: Namespace, names: list[str], why: str) -> None:
    """Raise if one of these options was given, which would otherwise be ignored."""
    for name in _given(options, names):
        raise InputError(f"{flag(name)} {why}")


def _given(options: Namespace, names: list[str]) -> dict[str, Any]:
    values = {name: getattr(options, name) for name in names}
    return {
        name: value for name, value in values.items() if value is not None and value is not False
    }


@contextmanager
def _blaming(option: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


class _Reader:
    """Reads values of the form [WHERE=]FORMULA."""

    def __init__(self, domain: Domain, variables: str) -> None:
        self._domain, self._variables = domain, variables

    def arguments(self, entry: Entry, options: Namespace) -> dict[str, Any]:
        """The keyword arguments for the entry's class."""
        values: dict[str, Any] = dict(entry.implied)
        for name, value in _given(options, list(entry.options)).items():
            is_formula = entry.options[name].kind == "formula"
            values[name] = self._data(flag(name), value) if is_formula else value
        return values

    def condition(self, kind: str, text: str) -> Any:
        with _blaming(f"--{kind.lower()}"):
            on, value = self._split(text, self._domain.facet_names)
        return getattr(problems, kind)(value, on=on)

    def where(self, text: str, names: dict[str, int]) -> Any:
        """A name, a tag, a tuple of those, or a marker."""
        # A name's accents may be composed in the file and decomposed in the shell.
        known = {unicodedata.normalize("NFC", name): name for name in names}
        text = unicodedata.normalize("NFC", text.strip())
        if text in known:
            return known[text]
        if re.search("[<>]", text):
            return Formula(text, self._variables, condition=True)
        if "," in text:
            return tuple(self.where(part, names) for part in text.split(","))
        return int(text) if re.fullmatch(r"-?\d+", text) else text

    def _data(self, option: str, texts: list[str]) -> Any:
        with _blaming(option):
            pairs = [self._split(text, self._domain.cell_names) for text in texts]
            table = dict(pairs)
            if len(pairs) > 1 and (None in table or len(table) < len(pairs)):
                raise InputError("give it once, or once for each region as REGION=FORMULA")
        return table.get(None, table)

    def _split(self, text: str, names: dict[str, int]) -> tuple[Any, Any]:
        match = re.fullmatch(r"(.*[^<>=!])=(?!=)(.*)", text, re.DOTALL)
        on, formula = (self.where(match[1], names), match[2]) if match else (None, text)
        return on, Formula(formula, self._variables).as_data()

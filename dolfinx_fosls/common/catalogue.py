"""What the built-in PDEs are called and which arguments they take, read from their source.

Importing them would load DOLFINx and start MPI, which neither `import dolfinx_fosls` nor
`fosls --help` may do.
"""

import ast
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_REGISTRY = "dolfinx_fosls.problems.registry"


@dataclass(frozen=True)
class Argument:
    """A field of a PDE's dataclass. Annotation and default are source text."""

    annotation: str
    default: str | None
    description: str


@dataclass(frozen=True)
class Description:
    """A PDE's class. The summary is the first paragraph of its docstring.

    `imported` has the names that its module takes from this package, among them the kinds of
    boundary condition that it accepts.
    """

    name: str
    summary: str
    arguments: dict[str, Argument]
    space_time: bool
    imported: frozenset[str]


def names() -> list[str]:
    """The classes in the registry."""
    return list(_imports(_REGISTRY))


def describe(name: str) -> Description:
    """A class of the registry, with what it inherits."""
    lineage = _lineage(_REGISTRY, name)
    texts: dict[str, str] = {}
    arguments: dict[str, Argument] = {}
    space_time = False
    for definition in reversed(lineage):
        texts |= _attributes(ast.get_docstring(definition) or "")
        own = {}
        for statement in definition.body:
            match statement:
                case ast.Assign([ast.Name("space_time")], ast.Constant(value)):
                    space_time = bool(value)
                case ast.AnnAssign(ast.Name(key), annotation, default):
                    source = ast.unparse(default) if default else None
                    own[key] = Argument(ast.unparse(annotation), source, texts.get(key, ""))
        arguments = own | {key: arguments[key] for key in arguments if key not in own}
    summary = (ast.get_docstring(lineage[0]) or name).partition("\n\n")[0]
    imported = frozenset(_imports(_imports(_REGISTRY)[name]))
    return Description(name, " ".join(summary.split()), arguments, space_time, imported)


def _lineage(module: str, name: str) -> list[ast.ClassDef]:
    """The class that `module` calls `name`, then its bases within this package."""
    for statement in _statements(module):
        if isinstance(statement, ast.ClassDef) and statement.name == name:
            bases = (_lineage(module, ast.unparse(base)) for base in statement.bases)
            return [statement, *(definition for base in bases for definition in base)]
    home = _imports(module).get(name)
    return _lineage(home, name) if home else []


def _imports(module: str) -> dict[str, str]:
    """The names that `module` takes from this package, and the module of each."""
    return {
        alias.name: statement.module
        for statement in _statements(module)
        if isinstance(statement, ast.ImportFrom)
        and statement.module
        and statement.module.startswith("dolfinx_fosls.")
        for alias in statement.names
    }


@cache
def _statements(module: str) -> list[ast.stmt]:
    path = _PACKAGE.joinpath(*module.split(".")[1:])
    source = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    return ast.parse(source.read_bytes()).body


def _attributes(docstring: str) -> dict[str, str]:
    """The entries under "Attributes:", each on one line."""
    section = docstring.partition("\nAttributes:\n")[2]
    entries = re.findall(r"^ {4}(\w+): (.*(?:\n {5,}.*)*)", section, re.MULTILINE)
    return {name: " ".join(text.split()) for name, text in entries}

"""The command's options and help."""

import argparse
import math
import os
import sys
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

from dolfinx_fosls import __version__
from dolfinx_fosls.cli import failures
from dolfinx_fosls.cli.pde_options import (
    CONDITIONS,
    CONTROL,
    PROBLEMS,
    QUANTITIES,
    STATE_CONDITIONS,
    STATE_OPTIONS,
    STATES,
    flag,
)

_MERGE = "join duplicate nodes, or keep them apart as a slit (default: warn)"
_DOMAINS = ("rectangle", "box", "l-shape", "fichera", "cook", "interval")
_EXAMPLES = """examples:
  fosls solve poisson --domain l-shape --f 1 --accuracy 0.02 -o result
  mpirun -n 4 fosls solve poisson --mesh part.msh --a steel=50 --a air=0.03 \\
      --dirichlet inlet=0 --neumann "outlet=sin(pi*y)" --measure "flux on inlet" -o part
  fosls info part.msh
  fosls export result/model.safetensors model.onnx
"""
_FORMULAS = """formulas:
  Numbers, pi, e, i, the coordinates (x, y, z; with time also t), + - * / ^, sin, cos, tan,
  asin, acos, atan, atan2, sinh, cosh, tanh, exp, log, sqrt, abs, sign, min, max and
  where(x < 0.5, 1, 10). A vector is "0, -1", a matrix "(2, 0), (0, 1)". For data by region,
  repeat the option: --f steel=1 --f air=0. WHERE is a name or tag, several with commas between,
  or a condition such as "x < 1e-9"; `fosls info FILE` lists a mesh's groups.
  --dirichlet also takes points, and leaves components free: --dirichlet "(0, 0.5) = 0, free".
"""
# Their values may start with a minus sign, which argparse would take for another option.
_SIGNED = {
    flag(name)
    for entry in PROBLEMS.values()
    for name, option in entry.options.items()
    if option.kind != "switch"
}
_SIGNED |= {*map(flag, CONDITIONS), "--lower", "--upper", "--region"}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(formatter_class=formatter, allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        # Ask the launcher's variables, since starting MPI takes longer than all of this.
        if os.environ.get("PMI_RANK", os.environ.get("OMPI_COMM_WORLD_RANK", "0")) == "0":
            failures.print_line("error", f"{message} (see {self.prog} --help)")
        self.exit(2)


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """The options; `arguments` holds the words as they were given."""
    given = list(sys.argv[1:] if arguments is None else arguments)
    words: list[str] = []
    for word in given:
        if words and words[-1] in _SIGNED and word[:1] == "-" and word[:2] != "--" and word != "-o":
            words[-1] += f"={word}"
        else:
            words.append(word)
    options, unknown = _parser().parse_known_args(words or ["--help"])
    if unknown:
        options.parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    options.arguments = given
    return options


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="fosls",
        description="Solve a PDE by first-order system least squares, and write the solution as "
        "an exact\nPyTorch network.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"dolfinx_fosls {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    solve = commands.add_parser(
        "solve",
        help="solve a PDE; write the model, fields, a report and a picture",
        description="`fosls solve PROBLEM --help` lists a problem's options.",
        epilog=_EXAMPLES,
    )
    problems = solve.add_subparsers(dest="problem", required=True, metavar="PROBLEM")
    for name, entry in PROBLEMS.items():
        problem = problems.add_parser(
            name,
            help=entry.equation.replace("%", "%%"),
            usage=f"fosls solve {name} [options]",
            prog=f"fosls solve {name}",
            description=textwrap.fill(entry.equation, 96),
            epilog=f"{_FORMULAS}\nexample:\n  fosls solve {name} {entry.example}\n",
        )
        problem.set_defaults(parser=problem)
        _add_data(problem, name)
        _add_conditions(problem, name)
        _add_domain(problem, name)
        _add_method(problem, name)
        if entry.space_time:
            _add_marching(problem)
        else:
            problem.set_defaults(march=False, frames=None, animate=False, keep=None)
        _add_quantities(problem)
        _add_output(problem)

    export = commands.add_parser(
        "export",
        help="convert a model to .onnx, .pt2 or .safetensors",
        epilog="example:\n  fosls export result/model.safetensors model.onnx --float32\n",
    )
    export.set_defaults(parser=export)
    export.add_argument("model", type=Path, help="a .safetensors file that `fosls solve` wrote")
    export.add_argument("target", type=Path, help="the new file; its extension gives the format")
    export.add_argument("--float32", action="store_true", help="in single precision")
    export.add_argument(
        "--layers", action="store_true", help="as plain layers, without cell search"
    )
    export.add_argument("--overwrite", action="store_true", help="replace the file if it exists")

    info = commands.add_parser(
        "info",
        help="describe a mesh, a model or the installation",
        epilog="examples:\n  fosls info\n  fosls info part.msh\n  fosls info model.safetensors\n",
    )
    info.set_defaults(parser=info)
    info.add_argument("file", type=Path, nargs="?", help="without it, the installation")
    _add_reading(info.add_argument)
    return parser


def _add_reading(add: Callable[..., object]) -> None:
    add("--facets", type=Path, metavar="FILE", help="a second file, with the mesh's tagged facets")
    add(
        "--tag-array",
        action="append",
        metavar="NAME",
        help="the array with tags (XDMF, VTK); repeat it for cells and facets",
    )
    add("--merge", action=argparse.BooleanOptionalAction, help=_MERGE)


def _add_data(parser: argparse.ArgumentParser, name: str) -> None:
    add, options = parser.add_argument_group("data").add_argument, PROBLEMS[name].options
    if name == CONTROL:
        add("--state", choices=STATES, default="poisson", help="the PDE (default poisson)")
        add("--region", metavar="WHERE", help="confine the control to these cells")
        options = options | {
            key: replace(option, help="as for the state's PDE", required=False)
            for key, option in STATE_OPTIONS.items()
            if key not in options
        }
    for key, option in options.items():
        kinds: dict[str, dict[str, Any]] = {
            "formula": {"action": "append", "metavar": "FORMULA"},
            "positive": {"type": _positive, "metavar": "NUMBER"},
            "choice": {"choices": option.choices},
            "switch": {"action": "store_true"},
        }
        text = option.help.replace("%", "%%")
        add(flag(key), **kinds[option.kind], required=option.required, help=text)
    add(
        "--earlier",
        action="append",
        default=[],
        metavar="NAME=DIR",
        help="let formulas use the u of an earlier run, such as a temperature",
    )


def _add_conditions(parser: argparse.ArgumentParser, name: str) -> None:
    add = parser.add_argument_group("boundary conditions, which may be repeated").add_argument
    for kind in STATE_CONDITIONS if name == CONTROL else PROBLEMS[name].conditions:
        metavar, text = CONDITIONS[kind]
        add(flag(kind), action="append", metavar=metavar, help=text)


def _add_domain(parser: argparse.ArgumentParser, name: str) -> None:
    group = parser.add_argument_group("domain")
    add, source = group.add_argument, group.add_mutually_exclusive_group().add_argument
    source(
        "--mesh",
        type=Path,
        metavar="FILE",
        help="Gmsh, XDMF, VTK, Medit, Abaqus, Netgen, Exodus, MED or Nastran",
    )
    source("--domain", choices=_DOMAINS, help=f"a stock domain (default {PROBLEMS[name].domain})")
    _add_reading(add)
    add("--curved", action="store_true", help="refine towards the file's second-order shape")
    add(
        "--n",
        type=_several(_whole(1)),
        metavar="N[,N]",
        help="cells across the shortest side, or along each",
    )
    add("--lower", type=_several(_number), metavar="X,Y", help="lowest corner (default 0)")
    add("--upper", type=_several(_number), metavar="X,Y", help="highest corner (default 1)")
    add("--refine", type=_whole(0), default=0, metavar="N", help="halve all edges N times first")
    if PROBLEMS[name].space_time or name == CONTROL:
        add("--T", type=_positive, help="the final time (default 1)")
        add("--steps", type=_whole(1), metavar="N", help="divisions in time")
        add("--space-time-mesh", action="store_true", help="the file's first coordinate is time")
    else:
        parser.set_defaults(T=None, steps=None, space_time_mesh=False)


def _add_marching(parser: argparse.ArgumentParser) -> None:
    about = "A 3D domain is solved one step after another, and gives the time series fields.pvd."
    add = parser.add_argument_group("marching", about).add_argument
    add("--march", action="store_true", help="do so in 2D too, as long runs need")
    add(
        "--frames",
        type=_whole(1),
        metavar="N",
        help="N equal intervals in the series, not all steps",
    )
    add("--animate", action="store_true", help="also write solution.gif")
    add("--keep", type=_whole(0), metavar="N", help="with --no-model, hold one step in N in memory")


def _add_method(parser: argparse.ArgumentParser, name: str) -> None:
    add = parser.add_argument_group("method").add_argument
    add("--degree", type=_whole(1), default=1, metavar="K", help="of the elements (default 1)")
    add("--solver", choices=["auto", "direct", "iterative"], default="auto")
    add(
        "--accuracy",
        type=_share,
        metavar="SHARE",
        help="refine adaptively until u's relative error is at most this, such as 0.01 or 1%%",
    )
    if not PROBLEMS[name].space_time:
        add(
            "--conservative",
            action=argparse.BooleanOptionalAction,
            help="keep the balance laws exactly, or not (default: as the PDE needs)",
        )
    add("--tol", type=_positive, help="refine adaptively until the estimate is at most this")
    add("--max-dofs", type=_whole(1), metavar="N", help="refine adaptively up to N unknowns")
    add("--theta", type=_positive, help="Doerfler's marking parameter (default 0.5)")
    add(
        "--checkpoint", type=Path, metavar="FILE", help="save each level, or the steps so far, here"
    )
    add("--resume", action="store_true", help="go on from the checkpoint, if it exists")


def _add_quantities(parser: argparse.ArgumentParser) -> None:
    forms = textwrap.fill(f'A QUANTITY is one of {QUANTITIES}; also "flux of FIELD on WHERE".', 94)
    add = parser.add_argument_group("quantities", forms).add_argument
    add(
        "--measure",
        action="append",
        default=[],
        metavar="QUANTITY",
        help="print it with its error bar; may be repeated",
    )
    add("--goal", metavar="QUANTITY", help="refine until its relative error bar is --accuracy")


def _add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", type=Path, default=Path("output"), metavar="DIR", help="(default output)")
    add("--overwrite", action="store_true", help="replace earlier results")
    add("--no-model", action="store_true", help="leave out model.safetensors")
    add("--no-fields", action="store_true", help="leave out fields.vtu or fields.pvd")
    add("--no-picture", action="store_true", help="leave out solution.png")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _number(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")


def _positive(text: str) -> float:
    if (value := _number(text)) <= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not positive")
    return value


def _share(text: str) -> float:
    value = _number(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    if not 0 < value < 1:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not between 0 and 1; for 1%, write 0.01 or 1%"
        )
    return value


def _whole(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if (value := _number(text)) < least or not value.is_integer():
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")
        return int(value)

    return convert


def _several[T](convert: Callable[[str], T]) -> Callable[[str], list[T]]:
    return lambda text: [convert(part) for part in text.split(",")]

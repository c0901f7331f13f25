"""The `fosls` command. Each subcommand is imported when it runs, so that `--help` is instant."""

import sys
from collections.abc import Sequence

from dolfinx_fosls.cli import encoding, failures, parser
from dolfinx_fosls.common.imports import require

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with `arguments` (by default the process's) and return its exit status."""
    encoding.print_anything()
    options = parser.parse(arguments)
    # Importing DOLFINx fails on arguments with bytes that the locale could not decode.
    sys.argv[:] = map(encoding.readable, sys.argv)

    def command() -> int:
        module = require(f"{__name__}.{options.command}", f"fosls {options.command}")
        return int(module.run(options))

    if options.command == "solve":
        return failures.run_alone(lambda: failures.run_together(command))
    return failures.run_alone(command)

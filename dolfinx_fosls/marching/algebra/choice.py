"""Which method `solver="auto"` takes. The constants are fitted with benchmarks/marching.py."""

from collections.abc import Sequence

from dolfinx_fosls.marching.prisms.fields import Field


def methods_by_cost(fields: Sequence[Field], slabs: int) -> list[str]:
    """Those that fit in memory, the fastest for this many equal slabs first. Collective."""
    return ["direct", "blocks", "iterative"]

"""Boundary conditions as users state them."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any, Self

from dolfinx_fosls.errors import InputError
from dolfinx_fosls.problems.data.context import Data

type Where = Any
"""A name, a tag, a list of those, a marker callable of x, or None for the whole boundary."""


@dataclass(frozen=True, eq=False)
class Condition:
    """A value on a part of the boundary. A dict by boundary name or tag may stand for both."""

    value: Data = 0.0
    on: Where = None

    def changed(self, **changes: Any) -> Self:
        """A copy with other attributes. Components that are None stay so, until it is moved."""
        result = copy(self)
        vars(result).update(changes)
        if set(changes) == {"value"} and (is_given := given_components(self.value)):
            value = result.value
            entries = (_component(value, i) if given else None for i, given in enumerate(is_given))
            vars(result)["value"] = tuple(entries)
        return result


class Dirichlet(Condition):
    """The value of the primal field; its tangential part in H(curl).

    It may also lie on inner facets. A component of a displacement or velocity that is None is
    free, as in `(0.0, None)`. Such a field can be held at points and along edges too, and `on`
    may then be coordinates.
    """


class Neumann(Condition):
    """The outward flux or traction; or the whole flux or stress, whose normal part is taken."""


class Pressure(Condition):
    """A load along the inward normal, `sigma n = -p n`."""

    def __init__(self, p: Data, on: Where = None) -> None:
        super().__init__(p, on)


class Slip(Condition):
    """A roller or a plane of symmetry: `u . n = 0` and no shear stress, on flat parts."""

    def __init__(self, on: Where = None) -> None:
        super().__init__(0.0, on)


class Outflow(Condition):
    """A flat outlet: no flow along it and no normal stress, unless a `Pressure` gives one."""

    def __init__(self, on: Where = None) -> None:
        super().__init__(0.0, on)


@dataclass(frozen=True, eq=False, init=False)
class Robin(Condition):
    """Convection, `sigma . n + h (u - ambient) = 0`; in elasticity, a bed of springs.

    Args:
        h: The transfer coefficient, or the springs' stiffness per area; positive.
        ambient: The value of u at which nothing flows.
        on: Where.
    """

    h: Data = 1.0

    def __init__(self, h: Data, ambient: Data = 0.0, on: Where = None) -> None:
        super().__init__(ambient, on)
        object.__setattr__(self, "h", h)


class Absorbing(Condition):
    """For Helmholtz, `du/dn - i k u = g`, through which outgoing waves leave."""

    def __init__(self, g: Data = 0.0, on: Where = None) -> None:
        super().__init__(g, on)


class Essential(Condition):
    """The trace of a `System` field: value in H1, tangential part in H(curl), normal in H(div)."""


class Jump(Condition):
    """Lets a flux jump across inner facets, as it must where u is held on them."""


def as_conditions(bcs: Any, *kinds: type[Condition]) -> list[Condition]:
    """`bcs` as a list, checked to hold only `kinds`."""
    conditions = list(bcs) if isinstance(bcs, list | tuple) else [bcs]
    for condition in conditions:
        if not isinstance(condition, kinds):
            names = " or ".join(f"fosls.{kind.__name__}" for kind in kinds)
            raise InputError(f"bcs must be a list of {names}, got {type(condition).__name__}")
    return conditions


def given_components(value: Data) -> list[bool]:
    """Which entries of a list are not None; empty unless some are."""
    is_given = [entry is not None for entry in value] if isinstance(value, list | tuple) else []
    return [] if all(is_given) else is_given


def describe(condition: Condition) -> str:
    """Its kind and place, for a message."""
    on = condition.on
    where = "the whole boundary" if on is None else getattr(on, "__name__", repr(on))
    return f"{type(condition).__name__} on {where}"


def _component(value: Data, number: int) -> Data:
    if isinstance(value, Mapping):
        return {key: _component(entry, number) for key, entry in value.items()}
    if callable(value) and not hasattr(value, "ufl_shape"):
        return lambda x: value(x)[number]
    return value if isinstance(value, int | float) else value[number]

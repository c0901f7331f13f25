"""Every call that a release accepted still binds its arguments to the same parameters."""

import functools
import inspect
from inspect import Parameter

import pytest
from releases import each_release, read

import dolfinx_fosls as fosls

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def breaches(function, released):
    """How the function's parameters differ from the released pairs of name and kind."""
    now = inspect.signature(function).parameters
    kinds, old = {name: p.kind.name for name, p in now.items()}, dict(released)
    found = [f"{name} was {kind}" for name, kind in released if kinds.get(name) != kind]
    before, after = ([n for n, kind in x.items() if kind in POSITIONAL] for x in (old, kinds))
    if (after if "VAR_POSITIONAL" in old.values() else after[: len(before)]) != before:
        found.append(f"the order was {before}")
    added = (p for name, p in now.items() if name not in old and p.kind not in VARIADIC)
    return found + [f"{p.name} needs a default" for p in added if p.default is Parameter.empty]


@each_release
def test_every_released_signature_binds(release):
    broken = {}
    for name, released in read(release, "signatures").items():
        try:
            thing = functools.reduce(getattr, name.split(".")[1:], fosls)
        except AttributeError:
            broken[name] = ["is gone"]
            continue
        if released is not None and (found := breaches(thing, released)):
            broken[name] = found
    assert not broken


@pytest.mark.parametrize(
    ("function", "count"),
    [
        (lambda a, b, more=0, *, c, most=0: 0, 0),
        (lambda b, a, *, c: 0, 1),
        (lambda a, more=0, b=0, *, c: 0, 1),
        (lambda a, b, *, c, more: 0, 1),
        (lambda a, b: 0, 1),
        (lambda a, *, b, c: 0, 2),
    ],
)
def test_the_check_finds_each_kind_of_breach(function, count):
    released = [["a", POSITIONAL[1]], ["b", POSITIONAL[1]], ["c", "KEYWORD_ONLY"]]
    assert len(breaches(function, released)) == count

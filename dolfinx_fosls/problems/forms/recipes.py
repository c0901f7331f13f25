"""Forms that are derived once, and then only bound to the functions of another mesh.

Deriving, simplifying and signing forms takes UFL longer than a small solve does, and an adaptive
run would repeat it on every level.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import form_cpp_creator
from ufl import classes

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.mesh.functions import function_space
from dolfinx_fosls.problems.boundary.cutting import CutSpace
from dolfinx_fosls.problems.forms.compiler import compiled_kernels


@dataclass(frozen=True)
class _Recipe:
    """A compiled form, with places in the list of ingredients for all that belongs to a mesh."""

    kernel: Any
    address: Any
    spaces: list[tuple[Any, bool]]
    coefficients: list[int]
    constants: list[int]
    subdomains: list[tuple[str, int, int]]

    def bound(self, mesh: Any, ingredients: list[Any]) -> fem.Form:
        subdomains: dict[Any, list[tuple[int, np.ndarray]]] = {}
        for kind, number, place in self.subdomains:
            subdomains.setdefault(fem.IntegralType[kind], []).append((number, ingredients[place]))
        spaces = (getattr(ingredient, "function_space", None) for ingredient in ingredients)
        cut = {space.ufl_element(): space for space in spaces if isinstance(space, CutSpace)}
        form = form_cpp_creator(np.float64)(
            self.address,
            [
                (cut[e] if is_cut else function_space(mesh, e))._cpp_object
                for e, is_cut in self.spaces
            ],
            {f"w{i}": ingredients[place]._cpp_object for i, place in enumerate(self.coefficients)},
            {f"c{i}": ingredients[place]._cpp_object for i, place in enumerate(self.constants)},
            subdomains,
            [],
            mesh._cpp_object,
        )
        return fem.Form(form, self.kernel, "")


_recipes: dict[Hashable, dict[Any, _Recipe]] = {}


def derived_forms[K](
    mesh: Any, stated: Sequence[Any], derive: Callable[[], Mapping[K, ufl.Form]]
) -> dict[K, fem.Form]:
    """Compile what `derive` returns, unless the same was stated before. Collective.

    Args:
        mesh: Of the forms, whose arguments lie in spaces from `function_space`, or in the
            `CutSpace` of a stated function.
        stated: All that `derive` depends on: expressions, arrays of integration entities, and
            hashable values that belong to no mesh.
        derive: It may use no Function, Constant or array that `stated` does not hold.
    """
    key, ingredients = _fingerprint([mesh.ufl_domain().ufl_coordinate_element(), *stated])
    if any_rank(mesh.comm, key not in _recipes):
        forms = derive()
        kernels, module = compiled_kernels(mesh.comm, [*forms.values()]) if forms else ([], None)
        places = {id(ingredient): place for place, ingredient in enumerate(ingredients)}
        _recipes[key] = {
            name: _recipe(form, kernel, module, places)
            for (name, form), kernel in zip(forms.items(), kernels, strict=True)
        }
    return {name: recipe.bound(mesh, ingredients) for name, recipe in _recipes[key].items()}


def _recipe(form: ufl.Form, kernel: Any, module: Any, places: Mapping[int, int]) -> _Recipe:
    used = (kernel.original_coefficient_positions[i] for i in range(kernel.num_coefficients))
    subdomains = {
        (integral.integral_type(), number, places[id(entities)])
        for integral in form.integrals()
        for number, entities in integral.subdomain_data() or ()
    }
    return _Recipe(
        kernel,
        module.ffi.cast("uintptr_t", module.ffi.addressof(kernel)),
        [_kind(argument) for argument in form.arguments()],
        [places[id(form.coefficients()[position])] for position in used],
        [places[id(constant)] for constant in form.constants()],
        sorted(subdomains),
    )


def _kind(function: Any) -> tuple[Any, bool]:
    """The element of a Function or an argument, and whether its space is cut."""
    return function.ufl_element(), isinstance(function.ufl_function_space(), CutSpace)


def _fingerprint(stated: Sequence[Any]) -> tuple[Hashable, list[Any]]:
    """A key for the structure, and the objects that belong to a mesh, in order of appearance."""
    tokens: list[Hashable] = []
    ingredients: list[Any] = []
    numbers: dict[int, int] = {}
    indices: dict[int, int] = {}

    def token(node: Any) -> Hashable:
        if not node._ufl_is_terminal_:
            return (node._ufl_typecode_, *map(visit, node.ufl_operands))
        if isinstance(node, classes.Coefficient | classes.Constant):
            ingredients.append(node)
            is_function = isinstance(node, classes.Coefficient)
            return ("value", _kind(node) if is_function else node.ufl_shape)
        if isinstance(node, classes.Argument):
            return ("argument", node.number(), _kind(node))
        if isinstance(node, classes.MultiIndex):
            free = (i for i in node if isinstance(i, classes.Index))
            indices.update((i.count(), len(indices)) for i in free if i.count() not in indices)
            return (
                "index",
                *(
                    f"i{indices[i.count()]}" if isinstance(i, classes.Index) else int(i)
                    for i in node
                ),
            )
        return type(node).__name__ if isinstance(node, classes.GeometricQuantity) else repr(node)

    def visit(item: Any) -> int:
        if id(item) not in numbers:
            if isinstance(item, np.ndarray):
                ingredients.append(item)
                tokens.append("entities")
            else:
                tokens.append(token(item))
            numbers[id(item)] = len(tokens) - 1
        return numbers[id(item)]

    roots = tuple(
        ("node", visit(i)) if isinstance(i, classes.Expr | np.ndarray) else ("literal", i)
        for i in stated
    )
    return (tuple(tokens), roots), ingredients

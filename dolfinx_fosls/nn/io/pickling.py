"""Pickling through the file formats, so that a pickle names one function and none of our classes.

Nothing here unpickles: `restore` is what a user's own `pickle.load` or `torch.load` calls.
"""

import copy
from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from dolfinx_fosls.common.tensor_file import header_of
from dolfinx_fosls.errors import FileError

SOURCE = "the pickled object"
# By the name of a format. `loading` fills it, since the classes that it builds need this module.
DECODERS: dict[str, Callable[[bytes], torch.nn.Module]] = {}
_REGISTRIES = ("_parameters", "_buffers", "_modules")
_TRANSIENT = "_non_persistent_buffers_set"


def restore(data: bytes, like: Tensor, state: dict[str, Any]) -> torch.nn.Module:
    """Rebuild a pickled network or loss. `pickle.load` and `torch.load` call this for you.

    Args:
        data: A model file or a loss file, of this or any earlier release.
        like: A tensor of the module's precision, on its device.
        state: What the file does not hold: parameters, metadata, hooks and the training mode.

    Raises:
        FileError: If the data is damaged, foreign or of a newer format.
    """
    name = header_of(SOURCE, data).get("format", "")
    if name not in DECODERS:
        raise FileError(f"{SOURCE} has the unknown format {name!r}: upgrade dolfinx_fosls")
    module = DECODERS[name](data).to(like).train(state["training"])
    own = vars(module)
    own.update(state | {key: own[key] | state[key] for key in (*_REGISTRIES, _TRANSIENT)})
    return module


# Pickles record this path, so it must stay when the file moves.
restore.__module__ = "dolfinx_fosls.nn"


class StoredModule(torch.nn.Module):
    """A module that pickles as its file, and copies as any other module."""

    # The attributes, buffers and submodules that follow from the file and stay out of a pickle.
    # Each class names those that it adds.
    _rebuilt: ClassVar[tuple[str, ...]]

    def _pickled(self, data: bytes, like: Tensor) -> tuple:
        rebuilt = {name for cls in type(self).__mro__ for name in vars(cls).get("_rebuilt", ())}

        def others(entries: dict[str, Any]) -> dict[str, Any]:
            return {name: value for name, value in entries.items() if name not in rebuilt}

        # Parameters go as themselves, so that optimizers and shared memory stay tied to them.
        state = others(self.__getstate__())
        state |= {key: others(state[key]) for key in _REGISTRIES}
        state[_TRANSIENT] = state[_TRANSIENT] - rebuilt
        return restore, (data, like.new_empty(0), state)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(self._copied_state())
        return twin

    def __deepcopy__(self, memo: dict) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(self._copied_state(), memo))
        return twin

    def _copied_state(self) -> dict[str, Any]:
        # Not self.__getstate__, which a parametrization makes raise.
        return torch.nn.Module.__getstate__(self)

"""Whether torch is recording or transforming a call, and refusals where a record would be wrong."""

from typing import NoReturn

import torch

from dolfinx_fosls.errors import UnsupportedError

# Torch has no public names for these.
is_transformed = torch._C._are_functorch_transforms_active  # noqa: SLF001
_count_dispatch_modes = torch._C._len_torch_dispatch_stack  # noqa: SLF001

NETWORK_FILES = 'net.save("model.pt2") or net.save("model.onnx")'
LOSS_FILES = 'loss.save("loss.safetensors")'


def is_traced() -> bool:
    """Whether the operations may be replayed on other data, so that none may depend on these."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing() or _count_dispatch_modes() > 0


def refuse_torchscript(instead: str) -> NoReturn:
    """Raise the error for TorchScript, and name the way that works."""
    raise UnsupportedError(
        "TorchScript (torch.jit.trace, torch.jit.script, torch.onnx.export with dynamo=False) "
        f"cannot record this module: use {instead}"
    )

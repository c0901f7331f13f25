"""First-order system least squares on DOLFINx, compiled to exact PyTorch networks.

Names load on first use, so that solving does not import torch and `nn` does not import DOLFINx.
They are listed in `names.pyi`, and the PDEs in `problems/registry.py`.
"""

from pathlib import Path
from typing import TYPE_CHECKING

import lazy_loader

from dolfinx_fosls.common import catalogue, imports

__version__ = "0.1.0"

imports.load_mpi_before_dolfinx()

if TYPE_CHECKING:
    from dolfinx_fosls.names import *  # noqa: F403
    from dolfinx_fosls.problems.registry import *  # noqa: F403
else:
    # Not __init__.pyi: that would hide this file from type checkers, and with it the registry.
    _load, _, _names = lazy_loader.attach_stub(__name__, str(Path(__file__).with_name("names.pyi")))
    _load_pde, _, _pdes = lazy_loader.attach(__name__, submod_attrs={"problems": catalogue.names()})
    __all__ = sorted([*_names, *_pdes])

    def __getattr__(name: str) -> object:
        with imports.naming_the_extra(f"{__name__}.{name}"):
            return _load_pde(name) if name in _pdes else _load(name)

    def __dir__() -> list[str]:
        return sorted([*__all__, "__version__"])

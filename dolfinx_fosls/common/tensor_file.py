"""Versioned safetensors files: what models, losses and checkpoints have in common.

To change a format, append to its `migrations` a function that turns the contents of the last
version into those of the new one. That raises the version, and readers see the newest form only.
"""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from dolfinx_fosls.common.checksums import digest
from dolfinx_fosls.common.files import PathLike, atomic_path
from dolfinx_fosls.errors import FileError

type Header = dict[str, str]
type Arrays = dict[str, np.ndarray]

_READERS = {
    "dolfinx_fosls.network": "nn.load",
    "dolfinx_fosls.loss": "nn.load_loss",
    "dolfinx_fosls.checkpoint": "adaptivity.read_checkpoint",
    "dolfinx_fosls.march": "march(..., resume=True)",
}
_DIGESTED = ("structure", "fields", "metadata")


@dataclass
class Contents:
    """What a file holds: the header's JSON entries, decoded, and the arrays."""

    entries: dict[str, Any]
    arrays: Arrays


@dataclass(frozen=True)
class Format:
    """One kind of file.

    Attributes:
        kind: Its name after "dolfinx_fosls.".
        entries: The keys of the header that hold JSON.
        migrations: The first changes the contents of version 1 in place into those of version 2,
            and so on. Of a checkpoint's arrays it sees this rank's rows.
        version_key: The header's key for the version.
    """

    kind: str
    entries: tuple[str, ...]
    migrations: tuple[Callable[[Contents], None], ...] = ()
    version_key: str = "format_version"

    @property
    def name(self) -> str:
        return f"dolfinx_fosls.{self.kind}"

    @property
    def version(self) -> int:
        """The newest version."""
        return len(self.migrations) + 1

    def header(self, version: int | None = None, /, **texts: str) -> Header:
        """The header of a new file. It may name an older `version` that the file keeps to."""
        return {"format": self.name, self.version_key: str(version or self.version), **texts}

    def check(self, source: PathLike, header: Header) -> None:
        """Refuse a file of another kind or of a newer version."""
        found, version = header.get("format", ""), header.get(self.version_key, "")
        if found != self.name:
            advice = f"; {_READERS[found]} reads it" if found in _READERS else ""
            raise FileError(
                f"{source} is a safetensors file, but not a {self.kind} of dolfinx_fosls{advice}"
            )
        if not version.isdecimal() or int(version) < 1:
            raise FileError(f"{source} is damaged: {version!r} is no format version")
        if int(version) > self.version:
            raise FileError(
                f"{source} has format version {version}, newer than the version {self.version} "
                "that this dolfinx_fosls reads: upgrade the package"
            )

    def upgraded(self, source: PathLike, header: Header, arrays: Arrays) -> Contents:
        """The contents of a checked file, in the form of the newest version."""
        with self.interpreting(source):
            entries = {key: json.loads(header[key]) for key in self.entries if key in header}
            contents = Contents(entries, arrays)
            for migrate in self.migrations[int(header[self.version_key]) - 1 :]:
                migrate(contents)
        return contents

    @contextmanager
    def interpreting(self, source: PathLike) -> Iterator[None]:
        """Blame the file if its parts do not fit together."""
        try:
            yield
        except (LookupError, TypeError, ValueError) as error:
            raise FileError(f"{source} holds no valid {self.kind}: {error!r}") from error

    def read(self, path: PathLike) -> Contents:
        """The contents of a file that `write` made in this or any earlier version."""
        with opened(path) as file:
            header = file.metadata() or {}
            self.check(path, header)
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        return self._verified(path, header, arrays)

    def decode(self, source: str, data: bytes) -> Contents:
        """As `read`, for a file in memory that messages call `source`."""
        header = header_of(source, data)
        self.check(source, header)
        with _parsing(source):
            arrays = safetensors.numpy.load(data)
        return self._verified(source, header, arrays)

    def _verified(self, source: PathLike, header: Header, arrays: Arrays) -> Contents:
        require_checksum(source, "its contents", _digest(header, arrays), header.get("checksum"))
        return self.upgraded(source, header, arrays)


def encode(header: Header, arrays: Arrays) -> bytes:
    """A whole file, whose header gains a checksum."""
    arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    return safetensors.numpy.save(arrays, metadata=header | {"checksum": _digest(header, arrays)})


def write(path: PathLike, data: bytes) -> None:
    """Write an encoded file atomically. Not by `save_file`, whose errors are no OSError."""
    with atomic_path(path) as temporary:
        temporary.write_bytes(data)


def header_of(source: str, data: bytes) -> Header:
    """The header of a file in memory, which the safetensors library does not hand out."""
    with _parsing(source):
        return dict(json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])["__metadata__"])


@contextmanager
def opened(path: PathLike) -> Iterator[Any]:
    """The file as `safetensors.safe_open` gives it; whatever goes wrong is a `FileError`."""
    with _parsing(path):
        if not Path(path).is_file():
            raise FileError(f"cannot read {path}: there is no such file")
        with safetensors.safe_open(path, framework="numpy") as file:
            yield file


def require_checksum(source: PathLike, part: str, computed: object, stored: object) -> None:
    """Refuse a file whose part has changed since it was written."""
    if computed != stored:
        raise FileError(f"{source} is damaged: the checksum of {part} does not match")


@contextmanager
def _parsing(source: PathLike) -> Iterator[None]:
    try:
        yield
    except FileError:
        raise
    except OSError as error:
        raise FileError(f"cannot read {source}: {error}") from error
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise FileError(
            f"{source} is damaged, truncated or not a safetensors file ({error})"
        ) from error


def _digest(header: Header, arrays: Arrays) -> str:
    texts = [header.get(key, "") for key in _DIGESTED]
    return digest(*texts, *(arrays[name] for name in sorted(arrays)))

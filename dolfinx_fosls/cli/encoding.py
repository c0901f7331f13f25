"""Arguments and output in a locale that lacks some characters, such as ASCII."""

import codecs
import io
import sys

_HANDLER = "dolfinx_fosls.respell"


def readable(argument: str) -> str:
    """`argument`, with the bytes that the locale could not decode read as UTF-8 or else Latin-1."""
    raw = argument.encode("utf-8", "surrogateescape")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def print_anything() -> None:
    """Make standard output and error respell what their encoding lacks, and not fail."""
    codecs.register_error(_HANDLER, _respell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def _respell(error: UnicodeError) -> tuple[bytes, int]:
    assert isinstance(error, UnicodeEncodeError)
    # As UTF-8, which `readable` takes back: a name that is printed can be pasted into an option.
    lacking = error.object[error.start : error.end].replace("\N{PLUS-MINUS SIGN}", "+/-")
    return lacking.encode("utf-8", "surrogateescape"), error.end

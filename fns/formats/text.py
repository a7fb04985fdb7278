"""Text in whatever encoding: files as lines of plain numbers, and output that never fails to print."""

import codecs
import gzip
import io
import re
import sys
import zlib
from pathlib import Path

from fns.errors import InputError, require
from fns.formats.limits import require_fits

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOK_ALIKES = {0x2212: "-", 0xA0: " ", 0x202F: " ", 0xFEFF: None, 0x200B: None}
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d)")


def _read_bytes(path: Path) -> bytes:
    require_fits(path.stat().st_size, "the file")
    data = path.read_bytes()
    if not data.startswith(b"\x1f\x8b"):
        return data
    unpacked = bytearray()
    try:
        with gzip.open(path) as file:
            while chunk := file.read(2**24):
                unpacked += chunk
                require_fits(len(unpacked), "the unpacked file")
    except (EOFError, OSError, zlib.error) as error:
        raise InputError(f"the gzip data is truncated or damaged ({error}); copy the file again") from error
    return bytes(unpacked)


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # Numbers are ASCII in every legacy code page, so only titles and comments can come out wrong.
    text = data.decode(encoding or "utf-8", errors="replace").rstrip("\0\x1a")
    require("\0" not in text, "it is not text, nor a .npy, .npz, .mat or PETSc file; save it in one of those forms")
    return text if text.isascii() else text.translate(_LOOK_ALIKES)


def read_lines(path: Path) -> list[str]:
    return _decode(_read_bytes(path)).splitlines()


def plain_exponents(text: str) -> str:
    """Fortran's 1.0D+00 as 1.0e+00."""
    return _FORTRAN_EXPONENT.sub("e", text) if "d" in text or "D" in text else text


def print_any_text() -> None:
    """Output that is redirected on Windows has no ξ. An escape in its place is better than a crash."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")

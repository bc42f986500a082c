"""Read a file's bytes, unpacking gzip, and decode them to text in a uniform form."""

import codecs
import contextlib
import gzip
import re
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path

from jaxcftp.io.common import PathLike, note

MOST_BYTES = 2**31
MOST_TEXT = 2**28  # In bytes. It is lower because parsing text takes many times its size in memory.
_CHUNK_BYTES = 2**24
_GZIP_MAGIC = b"\x1f\x8b"
_PICKLE_MAGIC = b"\x80\2", b"\x80\3", b"\x80\4", b"\x80\5"  # Protocols 2 to 5.
_SAMPLED_BYTES = 400  # How much of a file is examined to recognise UTF-16.
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


@contextlib.contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Add the file's name to any `ValueError` or `OSError` that the block raises."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except OSError as error:
        raise type(error)(f"cannot read {path}: {error.strerror or error}") from None


def read_bytes(path: PathLike) -> bytes:
    """Return the contents of a file, unpacked if it is gzipped."""
    with open(path, "rb") as file:
        too_large = Path(path).stat().st_size > MOST_BYTES
        source = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == _GZIP_MAGIC else file
        chunks: list[bytes] = []
        try:
            while not too_large and (chunk := source.read(_CHUNK_BYTES)):
                chunks.append(chunk)
                too_large = len(chunks) * _CHUNK_BYTES > MOST_BYTES
        except (EOFError, zlib.error):
            raise ValueError("the gzipped file is damaged or cut short") from None
    if too_large:
        raise ValueError(f"the file is over the limit of {MOST_BYTES >> 30} GiB")
    return b"".join(chunks)


def decode(data: bytes, encoding: str | None) -> str:
    """Decode a text file, so that every line ends in a single newline.

    Without an `encoding`, the text is taken to be Unicode if it can be, and cp1252 otherwise.
    """
    if len(data) > MOST_TEXT:
        raise ValueError(
            f"text is limited to {MOST_TEXT >> 20} MiB; save it as .npy or sparse .npz"
        )
    if data.startswith(_PICKLE_MAGIC):
        raise ValueError("this is a pickle, which could run code; save it as .npy or CSV")
    chosen = encoding or _evident_encoding(data)
    legacy = False
    try:
        text = data.decode(chosen or "utf-8")
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}; try one like cp1251") from None
    except UnicodeDecodeError as error:
        if chosen:
            raise ValueError(f"it is not {chosen} ({error}); name the right --encoding") from None
        # If most of the non-ASCII characters are valid UTF-8, the file is damaged UTF-8.
        lenient = data.decode("utf-8", "replace")
        if len(re.findall(r"[^\0-\x7f\ufffd]", lenient)) > 3 * lenient.count("\ufffd"):
            line = data[: error.start].count(b"\n") + 1
            raise ValueError(
                f"line {line} is not UTF-8, although the rest of the file is; correct that line"
            ) from None
        text, legacy = data.decode("cp1252", "replace"), True
    if "\0" in text:
        raise ValueError("this is not a text file; export it as CSV, or name its --encoding")
    if legacy:
        note(
            "the file is not UTF-8, so it was read as cp1252; if labels look wrong, use --encoding"
        )
    # Normalize, so that labels which look the same compare equal.
    text = unicodedata.normalize("NFC", text).replace("\xa0", " ")
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n")
    text = re.sub(r"(?m)^```\w*$", "", text.replace("\r", "\n"))  # Drop Markdown's code fences.
    return text.rstrip("\x1a").removesuffix("\n") + "\n"  # \x1a is the end-of-file mark of DOS.


def _evident_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte order mark shows, or UTF-16 if many bytes are zero."""
    for mark, name in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return name
    sample = data[:_SAMPLED_BYTES]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None

"""Definitions that the `reading` and `storing` packages share."""

import os
import tokenize
import warnings
import zipfile
import zlib

PathLike = str | os.PathLike[str]

# The exceptions, besides ValueError and OSError, that reading a damaged NumPy file can raise.
DAMAGE = (
    EOFError,
    KeyError,
    NotImplementedError,
    RuntimeError,
    SyntaxError,
    TypeError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


def note(message: str) -> None:
    """Warn the user of something that was assumed, skipped or converted."""
    warnings.warn(message, stacklevel=2)

"""The `jaxcftp` command: arguments in, one library call, a summary out."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

from jaxcftp.cli.arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    args = parser().parse_args(argv)
    owner = "jax" not in sys.modules  # and so free to change its settings
    from jaxcftp.cli.run import run  # only now, so that --help does not wait for JAX

    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.simplefilter("default", RuntimeWarning)
        warnings.showwarning = _note
        try:
            run(args, owner)
        except (ValueError, TypeError, OSError, RuntimeError, ImportError, MemoryError) as error:
            _say("error", str(error) or "out of memory")
            return 1
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return 130
    return 0


def _note(message: Warning | str, *_: Any, **__: Any) -> None:
    _say("note", str(message))


def _say(kind: str, text: str) -> None:
    # Messages quote users' files, whose control characters a terminal would obey.
    line = "".join(c if c.isprintable() else " " for c in text)
    print(f"jaxcftp: {kind}: {line}", file=sys.stderr)

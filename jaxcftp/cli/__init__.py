"""The `jaxcftp` command: arguments in, one library call, a summary out."""

import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jaxcftp
from jaxcftp.cli.arguments import parse, printable


def main(argv: Sequence[str] | None = None) -> int:
    args = parse(argv)
    owner = "jax" not in sys.modules  # and so free to change its settings
    if owner and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # labels may not fit the terminal
    from jaxcftp.cli.run import run  # only now, so that --help does not wait for JAX

    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.simplefilter("default", RuntimeWarning)
        warnings.showwarning = _note
        try:
            if args.command == "selftest":
                from jaxcftp.cli import selftest

                return 0 if selftest.run(args) else 1
            run(args, owner)
        except (ValueError, TypeError, OSError, RuntimeError, ImportError, MemoryError) as error:
            message = str(error) or "out of memory"
            if isinstance(error, jaxcftp.CoalescenceError):
                message += f" The key is --seed {args.seed}."
            _say("error", message)
            return 1
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return 130
    return 0


def _note(message: Warning | str, *_: Any, **__: Any) -> None:
    _say("note", str(message))


def _say(kind: str, text: str) -> None:
    print(f"jaxcftp: {kind}: {printable(text)}", file=sys.stderr)

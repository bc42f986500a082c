"""The `jaxcftp` command, which builds a model from flags, samples it and prints a summary.

`arguments` and `values` parse the flags, and `commands` turns them into a model. `run` draws and
saves the samples, with the help of `sweep` if there are several values of β. `summary` and `timing`
make the report, and `process` configures JAX. `selftest` and `trials` are `jaxcftp selftest`.
"""

import io
import sys
import warnings
from collections.abc import Sequence

import jaxcftp
from jaxcftp.cli.arguments import parse, printable
from jaxcftp.cli.timing import Stopwatch

_SUCCESS, _FAILURE = 0, 1
_INTERRUPTED = 130  # By the shell's convention, 128 plus the number of SIGINT.


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. Warnings and errors are printed as single lines on standard error.

    Args:
        argv: The words after `jaxcftp`. By default they are taken from `sys.argv`.

    Returns:
        The exit status: 0 on success, 130 after Ctrl-C, and 1 after an error.

    Raises:
        SystemExit: The flags are invalid (status 2), or they ask for the help or the version.
    """
    stopwatch = Stopwatch()
    args = parse(argv)
    # If JAX is already imported, another program has called us, and its settings must be kept.
    owns_process = "jax" not in sys.modules
    if owns_process and isinstance(sys.stdout, io.TextIOWrapper):
        # The terminal's encoding may lack some characters of a user's labels.
        sys.stdout.reconfigure(errors="backslashreplace")
    with stopwatch.phase("importing"):
        from jaxcftp.cli.run import run  # Imported late, so that --help does not wait for JAX.

    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.simplefilter("default", RuntimeWarning)
        warnings.showwarning = _show_warning
        try:
            if args.command == "selftest":
                from jaxcftp.cli import selftest

                return _SUCCESS if selftest.run(args) else _FAILURE
            with stopwatch.watching_compiler():
                run(args, owns_process, stopwatch)
        except (ValueError, TypeError, OSError, RuntimeError, ImportError, MemoryError) as error:
            message = str(error) or "out of memory"
            if isinstance(error, jaxcftp.CoalescenceError):
                message += f" Here max_steps is --max-steps, and the key is --seed {args.seed}."
            _print_message("error", message)
            return _FAILURE
        except KeyboardInterrupt:
            _print_message("error", "interrupted")
            return _INTERRUPTED
    return _SUCCESS


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    _print_message("note", str(message))


def _print_message(kind: str, text: str) -> None:
    print(f"jaxcftp: {kind}: {printable(text)}", file=sys.stderr)

"""The commands and their flags. Nothing here imports JAX."""

import argparse
import re
from typing import Any, NoReturn

import jaxcftp


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could be ambiguous in a later release.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so "-1,1" and "-1e-3" are values

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="jaxcftp", description="Draw exact samples by coupling from the past.")
    top.add_argument("--version", action="version", version=f"jaxcftp {jaxcftp.__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=f"Exact samples of {summary}.")

    ising = command("ising", "the Ising model")
    _graph(ising)
    _beta(ising)
    methods = "auto", "heat_bath", "random_site", "random_cluster"
    ising.add_argument("--method", choices=methods, default="auto", help="(default auto)")
    ising.add_argument("--field", type=float, default=0.0, help="external field (default 0)")

    potts = command("potts", "the Potts model")
    _graph(potts)
    _beta(potts)
    potts.add_argument("-q", "--q", type=_count, required=True, help="how many colours")

    hardcore = command("hardcore", "the hard-core gas")
    _graph(hardcore)
    hardcore.add_argument(
        "--fugacity", type=float, default=1.0, help="a particle's weight (default 1)"
    )

    lozenge = command("lozenge", "lozenge tilings of a hexagon")
    lozenge.add_argument(
        "--sides", type=_sides, required=True, metavar="AxBxC", help="or one number"
    )
    lozenge.add_argument("-q", "--q", type=float, default=1.0, help="a cube's weight (default 1)")

    asm = command("asm", "alternating sign matrices")
    asm.add_argument("--order", type=_count, required=True, help="the number of rows")

    region = command("domino", "domino tilings").add_mutually_exclusive_group(required=True)
    region.add_argument("--aztec", type=_count, metavar="ORDER", help="an Aztec diamond")
    region.add_argument("--grid", type=_sides, metavar="8x8", help="a rectangle")

    for each in commands.choices.values():
        _run(each)
    return top


def _graph(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("graph")
    group.add_argument("--grid", type=_sides, required=True, metavar="64x64", help="a lattice")
    group.add_argument("--periodic", action="store_true", help="wrap the lattice's sides")


def _beta(command: argparse.ArgumentParser) -> None:
    command.add_argument("--beta", type=float, default=1.0, help="inverse temperature (default 1)")


def _run(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("run").add_argument
    add("-n", type=_count, default=1, help="how many samples (default 1)")
    add("--seed", type=int, help="by default one is chosen, and printed")
    add("--max-steps", type=_count, metavar="N", help="the furthest to look back (default 2^20)")
    add("-o", "--output", metavar="PATH", help="an .npz or a .csv")
    add("--plot", metavar="PATH", help="a picture: .png, .pdf or .svg")
    add("--force", action="store_true", help="replace files that exist")
    add("--json", action="store_true", help="print the summary as JSON")


def _sides(text: str) -> list[int]:
    if not re.fullmatch(r"\d+([xX×,]\d+)*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not sides, like 64x64 or 8x8x8")
    return [int(x) for x in re.findall(r"\d+", text)]


def _count(text: str) -> int:
    try:
        if float(text) >= 1 and float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")

"""The commands and their flags. Nothing here imports JAX."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

import jaxcftp
from jaxcftp.cli import values

# The readers' own table of these would import JAX.
FORMATS = "matrix list counted mtx graphml gml qubo dimacs pajek coo prism gal gwt metis matlab r"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could be ambiguous in a later release.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so "-1,1" and "-1e-3" are values

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    top = _parser()
    args = top.parse_args(argv)
    if args.command == "selftest":
        return args
    if getattr(args, "graph", None) and args.periodic:
        top.error("--periodic goes with --grid")
    if getattr(args, "hole", None) and not args.polygon:
        top.error("--hole goes with --polygon")
    given = [x is not None for x in (args.coordinator, args.processes, args.process_id)]
    if any(given) and not (all(given) and 0 <= args.process_id < args.processes):
        top.error("give --coordinator, --processes N and a --process-id from 0 to N - 1 together")
    if args.shard and (args.distributed or args.coordinator):
        top.error(
            "--shard is for processes that are not connected; drop it, or the cluster's flags"
        )
    return args


def printable(text: str) -> str:
    """Messages quote users' files, whose control characters a terminal would obey."""
    return "".join(c if c.isprintable() else " " for c in text)


def _parser() -> argparse.ArgumentParser:
    top = _Parser(prog="jaxcftp", description="Draw exact samples by coupling from the past.")
    top.add_argument("--version", action="version", version=f"jaxcftp {jaxcftp.__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str, *aliases: str) -> argparse.ArgumentParser:
        description = f"Exact samples of {summary}."
        parser = commands.add_parser(name, aliases=aliases, help=summary, description=description)
        parser.set_defaults(command=name)
        return parser

    ising = command("ising", "the Ising model")
    _graph(ising)
    _beta(ising)
    _spins(ising, "heat_bath", "random_site", "random_cluster")
    _per_vertex(ising, "--field", 0.0, "the external field")
    ising.add_argument(
        "--values",
        type=values.ints,
        default=[-1, 1],
        metavar="0,1",
        help="a spin's values (default -1,1)",
    )

    potts = command("potts", "the Potts model")
    _graph(potts)
    _beta(potts)
    potts.add_argument("-q", "--q", type=values.count, required=True, help="how many colours")
    _spins(potts, "heat_bath", "random_cluster")
    potts.add_argument(
        "--field",
        type=values.numbers_or_file,
        default=0.0,
        metavar="FILE_OR_NUMBERS",
        help="one for each colour, like 0,0.5,0; or a table with a row for each vertex",
    )

    several = command("blumecapel", "the Blume-Capel model", "blume-capel")
    _graph(several)
    _beta(several)
    _spins(several, "heat_bath")
    _per_vertex(several, "--field", 0.0, "the external field")
    _per_vertex(several, "--delta", 0.0, "the cost of a spin's square")
    several.add_argument(
        "--values",
        type=values.ints,
        default=[-1, 0, 1],
        metavar="0,1,2",
        help="a spin's values (default -1,0,1)",
    )

    markov = command("markov", "a Markov random field from a UAI file", "uai")
    markov.add_argument("file", metavar="FILE", help="a UAI model with factors of 1 or 2 variables")
    markov.set_defaults(decimal=None, encoding=None)
    _beta(markov)
    _spins(markov, "heat_bath")

    hardcore = command("hardcore", "the hard-core gas")
    _graph(hardcore)
    _per_vertex(hardcore, "--fugacity", 1.0, "a particle's weight")

    lozenge = command("lozenge", "lozenge tilings")
    add = lozenge.add_mutually_exclusive_group(required=True).add_argument
    add("--sides", type=values.sides, metavar="AxBxC", help="of a hexagon; or one number")
    add(
        "--boundary", type=values.walk, metavar="0:4,1:2,...", help="a polygon, as DIRECTION:LENGTH"
    )
    lozenge.add_argument("-q", "--q", type=float, default=1.0, help="a cube's weight (default 1)")

    asm = command("asm", "alternating sign matrices")
    asm.add_argument("--order", type=values.count, required=True, help="the number of rows")

    domino = command("domino", "domino tilings")
    add = domino.add_mutually_exclusive_group().add_argument
    add(
        "--weights",
        nargs=2,
        metavar=("ACROSS", "DOWN"),
        type=values.number_or_file,
        help="tables or numbers",
    )
    add(
        "--two-periodic",
        type=float,
        metavar="A",
        help="a domino's weight in alternate 2 x 2 blocks",
    )
    region = domino.add_mutually_exclusive_group(required=True)
    region.add_argument("--aztec", type=values.count, metavar="ORDER", help="an Aztec diamond")
    region.add_argument("--grid", type=values.sides, metavar="8x8", help="a rectangle")
    region.add_argument("--region", metavar="FILE", help="a table with 1 on the cells to cover")

    for tiling in (lozenge, domino):
        methods = "auto", "flips", "shuffling"
        tiling.add_argument("--method", choices=methods, default="auto", help="(default auto)")

    strauss = command("strauss", "the Strauss point process")
    add = strauss.add_argument
    add("--intensity", type=float, required=True, help="points per unit volume, before they repel")
    add("--gamma", type=float, required=True, help="a close pair's weight; 0 for hard spheres")
    add("--reach", type=float, required=True, help="the distance below which a pair is close")
    window = strauss.add_mutually_exclusive_group()
    window.add_argument(
        "--window",
        type=values.window,
        default=[1.0, 1.0],
        metavar="1x1",
        help="a box's sides, or its limits, like 1:3x0:1",
    )
    window.add_argument("--polygon", metavar="FILE", help="GeoJSON, or a table of x and y")
    add("--hole", action="append", metavar="FILE", help="a table of x and y, for --polygon")
    add("--periodic", action="store_true", help="wrap the box's sides")
    add("--capacity", type=values.count, help="the most points in a sample (by default, ample)")

    chain = command("chain", "a finite Markov chain")
    chain.add_argument("file", metavar="FILE", help="a transition matrix, or a list of moves")
    updates = "auto", "inverse_cdf", "independent", "lazy"
    chain.add_argument("--update", choices=updates, default="auto", help="(default auto)")
    chain.add_argument(
        "--normalize",
        choices=("rows", "columns"),
        help="which hold a state's moves, to be rescaled",
    )
    _reading(chain)

    for each in dict.fromkeys(commands.choices.values()):
        _run(each)

    summary = "check each kernel on this device"
    description = "Test each kernel's law and replay on this device. It takes about a minute."
    selftest = commands.add_parser("selftest", help=summary, description=description)
    selftest.add_argument("--only", nargs="+", metavar="KERNEL", help="test just these kernels")
    return top


def _graph(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("graph")
    either = group.add_mutually_exclusive_group(required=True)
    either.add_argument(
        "--grid", type=values.sides, metavar="64x64", help="a lattice, in any dimension"
    )
    either.add_argument("--graph", metavar="FILE", help="a matrix, an edge list, GML and others")
    group.add_argument("--periodic", action="store_true", help="wrap the lattice's sides")
    _reading(command)


def _spins(command: argparse.ArgumentParser, *chains: str) -> None:
    add, methods = command.add_argument, ("auto", *chains, "elimination")
    add("--method", choices=methods, default="auto", help="(default auto)")
    add("--clamp", action="append", metavar="FILE_OR_PAIRS", help="vertices to hold, like a=1,b=0")


def _per_vertex(command: argparse.ArgumentParser, flag: str, default: float, what: str) -> None:
    summary = f"{what} (default {default:g})"
    command.add_argument(
        flag, type=values.number_or_file, default=default, metavar="FILE_OR_NUMBER", help=summary
    )


def _reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("for a file that is ambiguous").add_argument
    add("--format", choices=FORMATS.split(), metavar="NAME", help=FORMATS.replace(" ", ", "))
    add("--delimiter", metavar="CHARACTER", help="between cells; or tab, or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or ,")
    add("--encoding", metavar="NAME", help="a code page, such as cp1251")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the table has one")


def _beta(command: argparse.ArgumentParser) -> None:
    summary = "inverse temperature (default 1); or several, as 0.2,0.3 or FIRST:LAST:COUNT"
    command.add_argument("--beta", type=values.betas, default=1.0, help=summary)


def _run(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("run").add_argument
    add("-n", type=values.count, default=1, help="how many samples (default 1)")
    add("--seed", type=int, help="by default one is chosen, and printed")
    add(
        "--max-steps",
        type=values.count,
        metavar="N",
        help="the furthest to look back (default 2^20)",
    )
    add("-o", "--output", metavar="PATH", help="an .npz, a .csv, or DIR/ for a resumable run")
    add("--plot", metavar="PATH", help="a picture: .png, .pdf or .svg")
    add("--force", action="store_true", help="replace files that exist")
    add("--json", action="store_true", help="print the summary as JSON")
    add = command.add_argument_group("several processes, with -o DIR/").add_argument
    add(
        "--shard",
        type=values.shard,
        metavar="K/N",
        help="draw the K-th of N ranges, as in a job array",
    )
    add("--distributed", action="store_true", help="or find the others from Slurm or MPI")
    add("--coordinator", metavar="HOST:PORT", help="or else, where process 0 listens,")
    add("--processes", type=values.count, metavar="N", help="how many there are,")
    add("--process-id", type=int, metavar="I", help="and which this is")

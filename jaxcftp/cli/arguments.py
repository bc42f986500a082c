"""Define the commands and their flags. This module does not import JAX, so `--help` is quick."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

import jaxcftp
from jaxcftp.cli import values

# A copy of the readers' list of formats, because importing the readers would import JAX.
FORMATS = "matrix list counted mtx graphml gml qubo dimacs pajek coo prism gal gwt metis matlab r"

_BAD_FLAGS = 2  # The exit status.
_SPIN_METHODS = {
    "heat_bath": "heat_bath updates every spin in each step",
    "random_site": "random_site updates spins in a random order, and is much slower",
    "random_cluster": "random_cluster updates bonds, and suits ferromagnets at low temperature",
    "elimination": "elimination runs no chain, and needs a small graph or a low treewidth",
}


class _Parser(argparse.ArgumentParser):
    """A parser that allows no abbreviations, and reports each error on one line."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could be ambiguous in a later release.
        super().__init__(allow_abbrev=False, **options)
        # Without this, argparse would take values such as -1,1 and -1e-3 for flags.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(_BAD_FLAGS, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse a command line. If its flags are invalid or conflict, print an error and exit."""
    top = _parser()
    args = top.parse_args(argv)
    if args.command == "selftest":
        return args
    if getattr(args, "graph", None) and args.periodic:
        top.error("--periodic applies only to --grid, so it cannot be used with --graph")
    if getattr(args, "hole", None) and not args.polygon:
        top.error("--hole needs --polygon, the window in which to cut the hole")
    given = [x is not None for x in (args.coordinator, args.processes, args.process_id)]
    if any(given) and not (all(given) and 0 <= args.process_id < args.processes):
        top.error("give --coordinator, --processes N and a --process-id from 0 to N - 1 together")
    if args.shard and (args.distributed or args.coordinator):
        top.error(
            "--shard is for processes that are not connected, so it cannot be used with "
            "--distributed or --coordinator"
        )
    return args


def printable(text: str) -> str:
    """Replace control characters, which may come from a user's file and act on the terminal."""
    return "".join(c if c.isprintable() else " " for c in text)


def _parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="jaxcftp",
        description="Draw exact, independent samples by coupling from the past.",
        epilog="Run 'jaxcftp COMMAND --help' to see the flags of a command.",
    )
    top.add_argument("--version", action="version", version=f"jaxcftp {jaxcftp.__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)

    for name, aliases, subject, add_model_flags in (
        ("ising", [], "the Ising model", _ising),
        ("potts", [], "the Potts model", _potts),
        ("blumecapel", ["blume-capel"], "the Blume-Capel model", _blume_capel),
        ("markov", ["uai"], "a Markov random field from a UAI file", _markov),
        ("hardcore", [], "the hard-core lattice gas", _hard_core),
        ("lozenge", [], "lozenge tilings", _lozenge),
        ("asm", [], "alternating sign matrices", _asm),
        ("domino", [], "domino tilings", _domino),
        ("strauss", [], "the Strauss point process", _strauss),
        ("chain", [], "the stationary law of a finite Markov chain", _chain),
    ):
        command = commands.add_parser(
            name,
            aliases=aliases,
            help=f"sample {subject}",
            description=f"Draw exact samples of {subject}, and print a summary of them.",
        )
        command.set_defaults(command=name)  # An alias is recorded under the full name.
        add_model_flags(command)
        _run_flags(command)
        _cluster_flags(command)

    selftest = commands.add_parser(
        "selftest",
        help="check that the samplers work correctly on this device",
        description="Check each sampling routine (kernel) on this device. Its samples must have "
        "the right law, and must not change when the chain starts further in the past. This takes "
        "about a minute.",
    )
    selftest.add_argument(
        "--only",
        nargs="+",
        metavar="KERNEL",
        help="test only these kernels, named as in the report (for example, lattice)",
    )
    return top


def _ising(command: argparse.ArgumentParser) -> None:
    _graph_flags(command)
    _spin_flags(command, "heat_bath", "random_site", "random_cluster")
    _per_vertex_flag(command, "--field", 0.0, "the external field")
    command.add_argument(
        "--values",
        type=values.ints,
        default=[-1, 1],
        metavar="0,1",
        help="the two values that a spin can take (default -1,1)",
    )


def _potts(command: argparse.ArgumentParser) -> None:
    _graph_flags(command)
    command.add_argument(
        "-q", "--q", type=values.count, required=True, help="the number of colours"
    )
    _spin_flags(command, "heat_bath", "random_cluster")
    command.add_argument(
        "--field",
        type=values.numbers_or_file,
        default=0.0,
        metavar="FILE_OR_NUMBERS",
        help="the external field: a number for each colour, like 0,0.5,0, or a file with such a "
        "row for each vertex (default: no field)",
    )


def _blume_capel(command: argparse.ArgumentParser) -> None:
    _graph_flags(command)
    _spin_flags(command, "heat_bath")
    _per_vertex_flag(command, "--field", 0.0, "the external field")
    _per_vertex_flag(
        command, "--delta", 0.0, "the crystal field, which gives a spin x the energy delta * x^2"
    )
    command.add_argument(
        "--values",
        type=values.ints,
        default=[-1, 0, 1],
        metavar="0,1,2",
        help="the values that a spin can take, in increasing order (default -1,0,1)",
    )


def _markov(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "file", metavar="FILE", help="a UAI file in which each factor has at most two variables"
    )
    command.set_defaults(decimal=None, encoding=None)  # The reader of --clamp files needs these.
    _spin_flags(command, "heat_bath")


def _hard_core(command: argparse.ArgumentParser) -> None:
    _graph_flags(command)
    _per_vertex_flag(command, "--fugacity", 1.0, "the weight of an occupied vertex")


def _lozenge(command: argparse.ArgumentParser) -> None:
    region = command.add_mutually_exclusive_group(required=True)
    region.add_argument(
        "--sides",
        type=values.sides,
        metavar="AxBxC",
        help="tile a hexagon with these three side lengths; one number gives a regular hexagon",
    )
    region.add_argument(
        "--boundary",
        type=values.walk,
        metavar="0:4,1:2,...",
        help="tile a polygon whose sides are given in order as DIRECTION:LENGTH, where direction k "
        "points at 60k degrees",
    )
    command.add_argument(
        "-q",
        "--q",
        type=float,
        default=1.0,
        help="a tiling, seen as a stack of cubes, has the weight q^cubes (default 1: uniform)",
    )
    _tiling_method_flag(command)


def _asm(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--order", type=values.count, required=True, help="the number of rows and of columns"
    )


def _domino(command: argparse.ArgumentParser) -> None:
    weights = command.add_mutually_exclusive_group()
    weights.add_argument(
        "--weights",
        nargs=2,
        metavar=("ACROSS", "DOWN"),
        type=values.number_or_file,
        help="the weights of horizontal and of vertical dominoes; each is a number, or a file with "
        "a table of a weight for each position (default: uniform)",
    )
    weights.add_argument(
        "--two-periodic",
        type=float,
        metavar="A",
        help="give the weight A to the dominoes inside alternate 2 x 2 blocks, and 1 to the rest",
    )
    add = command.add_mutually_exclusive_group(required=True).add_argument
    add("--aztec", type=values.count, metavar="ORDER", help="tile the Aztec diamond of this order")
    add("--grid", type=values.sides, metavar="8x8", help="tile a rectangle of ROWSxCOLUMNS cells")
    add("--region", metavar="FILE", help="tile the cells that are 1 in this table of 0s and 1s")
    _tiling_method_flag(command)


def _strauss(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--intensity",
        type=float,
        required=True,
        help="the mean number of points per unit volume that there would be with no repulsion",
    )
    add(
        "--gamma",
        type=float,
        required=True,
        help="the weight of each close pair of points, from 0 (hard spheres) to 1 (no repulsion)",
    )
    add("--reach", type=float, required=True, help="the distance below which a pair is close")
    window = command.add_mutually_exclusive_group()
    window.add_argument(
        "--window",
        type=values.window,
        default=[1.0, 1.0],
        metavar="1x1",
        help="the box that holds the points, given by its side lengths, or by the limits of each "
        "axis, like 1:3x0:1 (default: the unit square)",
    )
    window.add_argument(
        "--polygon",
        metavar="FILE",
        help="a polygon that holds the points: GeoJSON, or a table of the x and y of its vertices",
    )
    add(
        "--hole",
        action="append",
        metavar="FILE",
        help="a hole in the --polygon, as a table of the x and y of its vertices; may be repeated",
    )
    add("--periodic", action="store_true", help="give the box periodic boundary conditions")
    add(
        "--capacity",
        type=values.count,
        help="how many points to make room for in a sample (default: chosen with a wide margin)",
    )


def _chain(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", metavar="FILE", help="a transition matrix, or a list of transitions")
    add(
        "--update",
        choices=("auto", "inverse_cdf", "independent", "lazy"),
        default="auto",
        help="how the copies of the chain are coupled: inverse_cdf uses one random number for all "
        "states; independent uses one for each state; lazy also stays put half of the time, and "
        "always coalesces; auto (the default) takes the first that coalesces in a trial",
    )
    add(
        "--normalize",
        choices=("rows", "columns"),
        help="rescale the rows, or the columns, to sum to 1; choose whichever holds the "
        "transitions out of each state",
    )
    _file_layout_flags(command)


def _graph_flags(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("the graph (give --grid or --graph)")
    either = group.add_mutually_exclusive_group(required=True)
    either.add_argument(
        "--grid",
        type=values.sides,
        metavar="64x64",
        help="a square lattice with these side lengths, in any number of dimensions",
    )
    either.add_argument(
        "--graph",
        metavar="FILE",
        help="a file with a matrix of weights or an edge list, or in another --format",
    )
    group.add_argument(
        "--periodic", action="store_true", help="give the --grid periodic boundary conditions"
    )
    _file_layout_flags(command)


def _spin_flags(command: argparse.ArgumentParser, *chains: str) -> None:
    """`chains` are the model's methods that run a Markov chain."""
    add, methods = command.add_argument, (*chains, "elimination")
    add(
        "--beta",
        type=values.betas,
        default=1.0,
        help="the inverse temperature (default 1); to draw -n samples at each of several values, "
        "give a list like 0.2,0.3 or a range FIRST:LAST:COUNT",
    )
    add(
        "--method",
        choices=("auto", *methods),
        default="auto",
        help="how to sample: auto (the default) chooses for you; "
        + "; ".join(_SPIN_METHODS[x] for x in methods),
    )
    add(
        "--clamp",
        action="append",
        metavar="FILE_OR_PAIRS",
        help="fix the values of some vertices, given in a file or as VERTEX=VALUE pairs like "
        "a=1,b=0; may be repeated",
    )


def _tiling_method_flag(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--method",
        choices=("auto", "flips", "shuffling"),
        default="auto",
        help="how to sample: auto (the default) chooses for you; flips is coupling from the past "
        "with local moves; shuffling is domino shuffling, which runs no chain and is usually "
        "faster",
    )


def _per_vertex_flag(
    command: argparse.ArgumentParser, flag: str, default: float, meaning: str
) -> None:
    command.add_argument(
        flag,
        type=values.number_or_file,
        default=default,
        metavar="FILE_OR_NUMBER",
        help=f"{meaning}: one number, or a file with one for each vertex (default {default:g})",
    )


def _file_layout_flags(command: argparse.ArgumentParser) -> None:
    title = "reading a file (needed only if its layout is not detected correctly)"
    add = command.add_argument_group(title).add_argument
    add(
        "--format",
        choices=FORMATS.split(),
        metavar="NAME",
        help=f"the file's format, one of: {FORMATS.replace(' ', ', ')}",
    )
    add(
        "--delimiter",
        metavar="CHARACTER",
        help="the character that separates the cells of a table, or the word 'tab' or 'space'",
    )
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, '.' or ','")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1251")
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the first row is a header and not data",
    )


def _run_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("sampling and output").add_argument
    add("-n", type=values.count, default=1, help="the number of samples (default 1)")
    add(
        "--seed",
        type=int,
        help="the random seed; the same seed gives the same samples (default: one is chosen at "
        "random and printed)",
    )
    add(
        "--max-steps",
        type=values.count,
        metavar="N",
        help="stop with an error if the chains do not coalesce when started N steps in the past "
        "(default 1048576, which is 2^20)",
    )
    add(
        "-o",
        "--output",
        metavar="PATH",
        help="save the samples in an .npz or .csv file, or in a directory DIR/, which lets the "
        "same command resume an interrupted run",
    )
    add("--plot", metavar="PATH", help="save a picture in a .png, .pdf or .svg file")
    add("--force", action="store_true", help="replace output files that already exist")
    add("--json", action="store_true", help="print the summary as JSON")


def _cluster_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group(
        "sharing a run between several processes",
        "Give every process the same -n, --seed and -o DIR/. Then use either --shard, or "
        "--distributed, or --coordinator with --processes and --process-id.",
    ).add_argument
    add(
        "--shard",
        type=values.shard,
        metavar="K/N",
        help="draw only the K-th of N equal ranges of the samples, as one task of a job array",
    )
    add(
        "--distributed",
        action="store_true",
        help="ask Slurm or MPI how many processes there are, and which one this is",
    )
    add(
        "--coordinator",
        metavar="HOST:PORT",
        help="the address on which process 0 listens for the others",
    )
    add("--processes", type=values.count, metavar="N", help="the number of processes")
    add("--process-id", type=int, metavar="I", help="the number of this process, from 0 to N - 1")

"""Parse the values of flags, as `type=` functions for argparse. JAX is not imported here."""

import argparse
import re

_MOST_BETAS = 10**6


def sides(text: str) -> list[int]:
    """Parse side lengths, such as `64x64`."""
    if not re.fullmatch(r"\d+([xX×,]\d+)*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of sides, like 64x64 or 8x8x8")
    return [int(x) for x in re.findall(r"\d+", text)]


def betas(text: str) -> float | list[float]:
    """Parse one number, a list, or `FIRST:LAST:COUNT` for equally spaced values."""
    try:
        if ":" not in text:
            return [float(x) for x in text.split(",")] if "," in text else float(text)
        first, last, count = text.split(":")
        low, span, gaps = float(first), float(last) - float(first), int(count) - 1
        if 0 < gaps < _MOST_BETAS:
            # Rounding to 12 digits turns 0.30000000000000004 into the 0.3 that was meant.
            return [float(f"{low + span * i / gaps:.12g}") for i in range(gaps + 1)]
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(
        f"{text!r} is not a number, a list like 0.2,0.3, or FIRST:LAST:COUNT like 0.2:0.5:7"
    )


def window(text: str) -> list[float] | list[list[float]]:
    """Parse a box, given by its side lengths (`2x1`) or by each axis's limits (`1:3x0:1`)."""
    axes = [axis.split(":") for axis in re.split("[xX×,]", text)]
    try:
        if all(len(axis) == 1 for axis in axes):
            return [float(side) for (side,) in axes]
        return [[float(low), float(high)] for low, high in axes]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a box; give its sides, like 2x0.5x1, or its limits, like 1:3x0:1"
        ) from None


def shard(text: str) -> tuple[int, int]:
    """Parse `K/N`. K may be N, because some job arrays count from 1."""
    found = re.fullmatch(r"(\d+)/([1-9]\d*)", text)
    if not found or int(found[1]) > int(found[2]):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not K/N, with K from 0 to N - 1 or from 1 to N, like 3/8"
        )
    return int(found[1]), int(found[2])


def ints(text: str) -> list[int]:
    """Parse two or more integers separated by commas."""
    if not re.fullmatch(r"[-+]?\d+(, ?[-+]?\d+)+", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of whole numbers, like 0,1")
    return [int(x) for x in text.split(",")]


def walk(text: str) -> list[list[int]]:
    """Parse the sides of a polygon on the triangular lattice, as `DIRECTION:LENGTH` pairs."""
    if not re.fullmatch(r"\d:\d+([, ]+\d:\d+)*", text):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a list of DIRECTION:LENGTH pairs, like 0:2,1:2,2:2,3:2,4:2,5:2"
        )
    return [[int(k), int(length)] for k, length in re.findall(r"(\d):(\d+)", text)]


def numbers_or_file(text: str) -> float | list[float] | str:
    """Parse a number or a list of numbers. Any other text is taken to be a path."""
    try:
        return [float(x) for x in text.split(",")] if "," in text else float(text)
    except ValueError:
        return text


def number_or_file(text: str) -> float | str:
    """Parse a number. Any other text is taken to be a path."""
    try:
        return float(text)
    except ValueError:
        return text


def count(text: str) -> int:
    """Parse a positive whole number, which may be written like `1e6`."""
    try:
        if float(text) >= 1 and float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")

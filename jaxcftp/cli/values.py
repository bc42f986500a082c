"""The values of flags, from their text. Nothing here imports JAX."""

import argparse
import re

_MOST_BETAS = 10**6


def sides(text: str) -> list[int]:
    if not re.fullmatch(r"\d+([xX×,]\d+)*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not sides, like 64x64 or 8x8x8")
    return [int(x) for x in re.findall(r"\d+", text)]


def betas(text: str) -> float | list[float]:
    try:
        if ":" not in text:
            return [float(x) for x in text.split(",")] if "," in text else float(text)
        first, last, count = text.split(":")
        low, span, gaps = float(first), float(last) - float(first), int(count) - 1
        if 0 < gaps < _MOST_BETAS:
            return [float(f"{low + span * i / gaps:.12g}") for i in range(gaps + 1)]
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(
        f"{text!r} is not a number, a list like 0.2,0.3, or FIRST:LAST:COUNT like 0.2:0.5:7"
    )


def window(text: str) -> list[float] | list[list[float]]:
    axes = [axis.split(":") for axis in re.split("[xX×,]", text)]
    try:
        if all(len(axis) == 1 for axis in axes):
            return [float(side) for (side,) in axes]
        return [[float(low), float(high)] for low, high in axes]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not sides, like 1x1 or 2x0.5x1, nor limits, like 1:3x0:1"
        ) from None


def shard(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"(\d+)/([1-9]\d*)", text)
    if not found or int(found[1]) > int(found[2]):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not K/N, with K from 0 to N - 1 or from 1 to N, like 3/8"
        )
    return int(found[1]), int(found[2])


def ints(text: str) -> list[int]:
    if not re.fullmatch(r"[-+]?\d+(, ?[-+]?\d+)+", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of whole numbers, like 0,1")
    return [int(x) for x in text.split(",")]


def walk(text: str) -> list[list[int]]:
    if not re.fullmatch(r"\d:\d+([, ]+\d:\d+)*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not sides, like 0:2,1:2,2:2,3:2,4:2,5:2")
    return [[int(k), int(length)] for k, length in re.findall(r"(\d):(\d+)", text)]


def numbers_or_file(text: str) -> float | list[float] | str:
    try:
        return [float(x) for x in text.split(",")] if "," in text else float(text)
    except ValueError:
        return text


def number_or_file(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def count(text: str) -> int:
    try:
        if float(text) >= 1 and float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")

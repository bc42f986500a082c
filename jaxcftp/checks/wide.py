"""Arrays of non-negative numbers with float64's digits, and no limit to their range.

Logarithms would have the range too, but they lose a digit for each digit of their own size.
"""

import dataclasses
from typing import Any

import numpy as np

_ZERO = np.int64(-(2**60))  # the exponent of 0; a sum of a few still fits
_LAYER = 480  # bits; a product of two numbers above 2^-480 is a normal float64
_ROUNDS_AWAY = -1100  # an exponent that gives 0 in float64
_BIAS, _FRACTION_BITS = 1023, 52  # float64's layout
_TERMS_PER_LAYER = 6  # terms of a matrix product that take as long as one pair of layers
_CACHED = 2**16  # terms that are held at once


@dataclasses.dataclass
class Wide:
    """fraction × 2^exponent. A fraction is 0 or at least 1/2, and only sums take it past 1."""

    fraction: np.ndarray
    exponent: np.ndarray

    @classmethod
    def of(cls, floats: Any, exponent: Any = 0) -> "Wide":
        fraction, own = np.frexp(floats)
        return cls(fraction, np.where(fraction > 0, np.add(own, exponent, dtype=np.int64), _ZERO))

    @classmethod
    def zeros(cls, *shape: int) -> "Wide":
        return cls(np.zeros(shape), np.full(shape, _ZERO))

    def floats(self, unit: Any = 0) -> np.ndarray:
        """As multiples of 2^unit."""
        shift = np.maximum(self.exponent - unit, _ROUNDS_AWAY)
        return np.ldexp(self.fraction, shift.astype(np.int32))

    def copy(self) -> "Wide":
        return Wide(self.fraction.copy(), self.exponent.copy())

    def sum(self, axis: int = -1) -> "Wide":
        """The axis stays, with length 1."""
        top = self.exponent.max(axis, keepdims=True)
        return Wide.of(self._under(top).sum(axis, keepdims=True), top)

    def __len__(self) -> int:
        return len(self.fraction)

    def __getitem__(self, index: Any) -> "Wide":
        return Wide(self.fraction[index], self.exponent[index])

    def __setitem__(self, index: Any, value: "Wide") -> None:
        self.fraction[index], self.exponent[index] = value.fraction, value.exponent

    def __add__(self, other: "Wide") -> "Wide":
        top = np.maximum(self.exponent, other.exponent)
        return Wide(self._under(top) + other._under(top), top)

    def __mul__(self, other: "Wide") -> "Wide":
        return Wide.of(self.fraction * other.fraction, self.exponent + other.exponent)

    def __truediv__(self, other: "Wide") -> "Wide":
        return Wide.of(self.fraction / other.fraction, self.exponent - other.exponent)

    def __matmul__(self, other: "Wide") -> "Wide":
        """Each side is cut into layers of like size, whose products BLAS takes with no loss."""
        (row_tops, left), (column_tops, right) = self._depths(1), other._depths(0)
        rows, columns = left.max() + 1, right.max() + 1
        if rows * columns > max(1, len(other) / _TERMS_PER_LAYER):
            return self._term_by_term(other)
        parts = (
            Wide.of(
                self.layer(left, i, row_tops) @ other.layer(right, j, column_tops),
                row_tops + (column_tops - (i + j) * _LAYER),
            )
            for i in range(rows)
            for j in range(columns)
        )
        return sum(parts, next(parts))

    def _term_by_term(self, other: "Wide") -> "Wide":
        product = Wide.zeros(len(self), other.fraction.shape[1])
        height = max(1, _CACHED // other.fraction.size)
        for first in range(0, len(self), height):
            rows = self[first : first + height]
            exponents = rows.exponent[:, :, None] + other.exponent
            top = exponents.max(1)
            terms = _power_of_two(exponents - top[:, None]) * other.fraction
            product[first : first + height] = Wide.of((rows.fraction[:, None] @ terms)[:, 0], top)
        return product

    def _under(self, top: np.ndarray) -> np.ndarray:
        """As multiples of 2^top, which no exponent passes."""
        return self.fraction * _power_of_two(self.exponent - top)

    def _depths(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The greatest exponents along an axis, and how many layers below that each entry lies."""
        top = self.exponent.max(axis, keepdims=True)
        return top, np.where(self.fraction > 0, top - self.exponent, 0) // _LAYER

    def layer(self, depths: np.ndarray, depth: int, top: np.ndarray) -> np.ndarray:
        shift = np.where(depths == depth, self.exponent - (top - depth * _LAYER), _ZERO)
        return self.fraction * _power_of_two(shift)


def _power_of_two(exponent: np.ndarray) -> np.ndarray:
    """0 below the normal range. Writing the bits is several times faster than `ldexp`."""
    return (np.maximum(exponent + _BIAS, 0) << _FRACTION_BITS).view(np.float64)

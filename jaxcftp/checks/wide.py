"""Arrays of non-negative numbers with float64's precision and a practically unlimited range.

The stationary probabilities of a metastable chain can span far more than float64's range.
Logarithms would have the range too, but they lose one significant digit for each digit of their
integer part. So each number here has its own int64 exponent.
"""

import dataclasses
from typing import TypeAlias

import numpy as np

_ZERO_EXPONENT = np.int64(-(2**60))  # This is the exponent of 0. A sum of a few still fits int64.
_LAYER = 480  # A layer spans this many bits. A product of two numbers above 2^-480 is still normal.
_ROUNDS_AWAY = -1100  # A number with this exponent rounds to 0 in float64.
_BIAS, _FRACTION_BITS = 1023, 52  # These describe the bits of a float64.
_TERMS_PER_LAYER = 6  # So many terms of a matrix product take as long as one pair of layers.
_TERMS_AT_ONCE = 2**16  # So many terms fit in the processor's cache.

_Axis: TypeAlias = int | slice | np.ndarray | None
_Index: TypeAlias = _Axis | tuple[_Axis, ...]


@dataclasses.dataclass
class Wide:
    """An array of the numbers `fraction * 2**exponent`.

    A fraction is 0 or at least 1/2. It exceeds 1 only after `+`, which does not renormalise.
    """

    fraction: np.ndarray  # float64, of any shape
    exponent: np.ndarray  # int64, of the same shape

    @classmethod
    def of(cls, floats: np.ndarray, exponent: np.ndarray | int = 0) -> "Wide":
        """The numbers `floats * 2**exponent`."""
        fraction, own = np.frexp(floats)
        return cls(
            fraction, np.where(fraction > 0, np.add(own, exponent, dtype=np.int64), _ZERO_EXPONENT)
        )

    @classmethod
    def zeros(cls, *shape: int) -> "Wide":
        return cls(np.zeros(shape), np.full(shape, _ZERO_EXPONENT))

    def floats(self, unit: np.ndarray | int = 0) -> np.ndarray:
        """Convert to float64, in units of `2**unit`."""
        shift = np.maximum(self.exponent - unit, _ROUNDS_AWAY)
        return np.ldexp(self.fraction, shift.astype(np.int32))

    def copy(self) -> "Wide":
        return Wide(self.fraction.copy(), self.exponent.copy())

    def sum(self, axis: int = -1) -> "Wide":
        """Sum along an axis, which is kept with length 1."""
        top = self.exponent.max(axis, keepdims=True)
        return Wide.of(self._in_units_of(top).sum(axis, keepdims=True), top)

    def __len__(self) -> int:
        return len(self.fraction)

    def __getitem__(self, index: _Index) -> "Wide":
        return Wide(self.fraction[index], self.exponent[index])

    def __setitem__(self, index: _Index, value: "Wide") -> None:
        self.fraction[index], self.exponent[index] = value.fraction, value.exponent

    def __add__(self, other: "Wide") -> "Wide":
        top = np.maximum(self.exponent, other.exponent)
        return Wide(self._in_units_of(top) + other._in_units_of(top), top)

    def __mul__(self, other: "Wide") -> "Wide":
        return Wide.of(self.fraction * other.fraction, self.exponent + other.exponent)

    def __truediv__(self, other: "Wide") -> "Wide":
        return Wide.of(self.fraction / other.fraction, self.exponent - other.exponent)

    def __matmul__(self, other: "Wide") -> "Wide":
        """The matrix product, through BLAS where that is faster.

        Each factor is split into *layers* of entries with similar exponents. The product of two
        layers cannot underflow in float64. With too many layers, the terms are summed one by one.
        """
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
        height = max(1, _TERMS_AT_ONCE // other.fraction.size)
        for first in range(0, len(self), height):
            rows = self[first : first + height]
            exponents = rows.exponent[:, :, None] + other.exponent
            top = exponents.max(1)
            terms = _power_of_two(exponents - top[:, None]) * other.fraction
            product[first : first + height] = Wide.of((rows.fraction[:, None] @ terms)[:, 0], top)
        return product

    def _in_units_of(self, top: np.ndarray) -> np.ndarray:
        """Convert to float64 in units of `2**top`, where `top` is at least each exponent."""
        return self.fraction * _power_of_two(self.exponent - top)

    def _depths(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The greatest exponents along an axis, and how many layers below that each entry lies."""
        top = self.exponent.max(axis, keepdims=True)
        return top, np.where(self.fraction > 0, top - self.exponent, 0) // _LAYER

    def layer(self, depths: np.ndarray, depth: int, top: np.ndarray) -> np.ndarray:
        """The entries of one layer, scaled into float64's range, with 0 for all the others."""
        shift = np.where(depths == depth, self.exponent - (top - depth * _LAYER), _ZERO_EXPONENT)
        return self.fraction * _power_of_two(shift)


def _power_of_two(exponent: np.ndarray) -> np.ndarray:
    """`2**exponent`, or 0 if subnormal. Writing the bits is several times faster than `ldexp`."""
    return (np.maximum(exponent + _BIAS, 0) << _FRACTION_BITS).view(np.float64)

"""Alternating sign matrices, which are square ice with domain-wall boundaries."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxcftp.core.arguments import whole
from jaxcftp.core.declare import model
from jaxcftp.core.fields import static
from jaxcftp.core.model import Fields
from jaxcftp.core.types import Numbers
from jaxcftp.models.common.observables import shaped
from jaxcftp.models.tilings.model import HeightModel
from jaxcftp.models.tilings.surface import MOST_SIDE, Surface


@model
class AlternatingSignMatrices(HeightModel):
    r"""The uniform law on the alternating sign matrices of order `n`.

    These are the square matrices of 0, 1 and -1 in which the nonzero entries of every row and every
    column alternate in sign, beginning and ending with 1. They correspond to the states of square
    ice with domain-wall boundary conditions. Their number is

    .. math::

        \prod_{k=0}^{n-1} \frac{(3k + 1)!}{(n + k)!}.

    A sample is int8[n, n]. The method is monotone coupling from the past on the corner sums of the
    matrix, which form a height function.

    Args:
        n: The number of rows and of columns, from 1 to 4,096.

    Raises:
        ValueError: If `n` is out of range.
        TypeError: If `n` is not an integer.

    Example:
        >>> import jaxcftp
        >>> matrix = jaxcftp.sample(jaxcftp.AlternatingSignMatrices(4), 0, 1).samples[0]
        >>> matrix.sum(0).tolist()
        [1, 1, 1, 1]

    References:
        Mills, Robbins and Rumsey (1983), Journal of Combinatorial Theory A 34, 340–359.
    """

    n: int = static()

    def heights(self, sample: ArrayLike) -> Numbers:
        """Compute the height function of a matrix.

        Args:
            sample: One matrix, [n, n], or a batch of them.

        Returns:
            An int32[n + 1, n + 1] array for each matrix. Entry (i, j) is `i + j` minus twice the
            sum of the top left i × j corner, so neighbouring heights differ by exactly 1.
        """
        xp, matrix = shaped(sample, (self.n, self.n))
        sums = xp.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(1, 0)] * 2).cumsum(-1).cumsum(-2)
        i_plus_j = np.broadcast_to(np.indices(sums.shape[-2:]).sum(0), sums.shape)
        return (i_plus_j - 2 * sums).astype(np.int32)

    def usual_forms(self) -> Fields:
        """Check the order, and return it as an int."""
        return {"n": whole("the order n", self.n, 1, MOST_SIDE)}

    def exact_log_partition(self) -> float:
        """Return the logarithm of the number of these matrices, by the product formula."""
        return sum(math.lgamma(3 * k + 2) - math.lgamma(self.n + k + 1) for k in range(self.n))

    def surface(self) -> Surface:
        """Describe the corner sums, which rise by 0 or 1 at each step along a row or a column."""
        i, j = np.indices((self.n + 1, self.n + 1))
        bottom, top = np.maximum(i + j - self.n, 0), np.minimum(i, j)
        return Surface(bottom, top, least=(0, 0), span=1, decode=Partial(_entries))


def _entries(heights: Array) -> Array:
    return jnp.diff(jnp.diff(heights, axis=-1), axis=-2).astype(np.int8)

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
    """The uniform law on n × n matrices of 0, 1 and -1 whose every line has signs +, -, …, +.

    A sample is int8[n, n]. The heights are the sums of its top left corners.

    Example:
        >>> import jaxcftp
        >>> matrix = jaxcftp.sample(jaxcftp.AlternatingSignMatrices(4), 0, 1).samples[0]
        >>> matrix.sum(0).tolist()
        [1, 1, 1, 1]

    Mills, Robbins and Rumsey (1983), Journal of Combinatorial Theory A 34, 340–359.
    """

    n: int = static()

    def heights(self, sample: ArrayLike) -> Numbers:
        """[n + 1, n + 1]: i + j less twice each corner's sum, so neighbours differ by 1."""
        xp, matrix = shaped(sample, (self.n, self.n))
        sums = xp.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(1, 0)] * 2).cumsum(-1).cumsum(-2)
        return (np.broadcast_to(np.indices(sums.shape[-2:]).sum(0), sums.shape) - 2 * sums).astype(
            np.int32
        )

    def usual_forms(self) -> Fields:
        return {"n": whole("the order n", self.n, 1, MOST_SIDE)}

    def exact_log_partition(self) -> float:
        """The logarithm of their number, Π (3k + 1)! / (n + k)! over k from 0 to n - 1."""
        return sum(math.lgamma(3 * k + 2) - math.lgamma(self.n + k + 1) for k in range(self.n))

    def surface(self) -> Surface:
        i, j = np.indices((self.n + 1, self.n + 1))
        return Surface(
            np.maximum(i + j - self.n, 0), np.minimum(i, j), (0, 0), 1, Partial(_entries)
        )


def _entries(heights: Array) -> Array:
    return jnp.diff(jnp.diff(heights, axis=-1), axis=-2).astype(np.int8)

"""Logarithms, exponentials and quotients that are accurate to a few ULP on every device.

JAX's page on numerical accuracy gives errors on a TPU of up to about 4,000 ULP for `log` and
`log1p`, 1,800 for `expm1`, 200 for a reciprocal and 120 for `exp`. Errors that large would distort
a transition probability. On a TPU, this module therefore sums a series for the logarithms, refines
each quotient once, and asks XLA for its most accurate exponentials. On other devices, and for NumPy
arrays, these are the usual functions.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core.types import Numbers

_SERIES_TERMS = 6  # Enough for float32, for arguments within a factor √2 of 1.
_ROOT_HALF = math.sqrt(0.5)


def has_rough_functions() -> bool:
    """Return whether the default backend's own elementary functions are too inaccurate to use."""
    return jax.default_backend() == "tpu"


def log(x: Numbers) -> Numbers:
    if not isinstance(x, Array):
        return np.log(x)
    if not has_rough_functions():
        return jnp.log(x)
    is_ordinary = (x >= jnp.finfo(x.dtype).tiny) & (x < np.inf)
    mantissa, exponent = jnp.frexp(jnp.where(is_ordinary, x, 1))
    is_small = mantissa < _ROOT_HALF
    near_one = _log1p_near_zero(jnp.where(is_small, 2 * mantissa, mantissa) - 1)
    return jnp.where(is_ordinary, (exponent - is_small) * math.log(2) + near_one, jnp.log(x))


def log1p(x: Numbers) -> Numbers:
    if not isinstance(x, Array):
        return np.log1p(x)
    if not has_rough_functions():
        return jnp.log1p(x)
    return jnp.where(abs(x) < 1 - _ROOT_HALF, _log1p_near_zero(x), log(1 + x))


def _log1p_near_zero(x: Array) -> Array:
    """Sum the series for log(1 + x) = 2 artanh(s), where s = x / (2 + x)."""
    s = divide(x, 2 + x)
    total = jnp.zeros_like(x)
    for power in range(2 * _SERIES_TERMS - 1, 0, -2):
        total = total * (s * s) + 2 / power
    return total * s


def exp(x: Numbers) -> Numbers:
    if not isinstance(x, Array):
        return np.exp(x)
    return lax.exp(x, accuracy=lax.AccuracyMode.HIGHEST) if has_rough_functions() else jnp.exp(x)


def expm1(x: Numbers) -> Numbers:
    if not isinstance(x, Array):
        return np.expm1(x)
    return (
        lax.expm1(x, accuracy=lax.AccuracyMode.HIGHEST) if has_rough_functions() else jnp.expm1(x)
    )


def divide(a: Numbers, b: Numbers) -> Numbers:
    """Return a / b, with one step of iterative refinement where division is inaccurate."""
    quotient = a / b
    if not isinstance(quotient, Array) or not has_rough_functions():
        return quotient
    refined = quotient + (a - quotient * b) / b
    return jnp.where(jnp.isfinite(refined), refined, quotient)

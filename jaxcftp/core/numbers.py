"""Convert a user's numbers to arrays, whether they are concrete or traced.

Concrete parameters stay in NumPy. A model's tables are then computed once, in float64, and are the
same on every backend and whether or not JAX's x64 mode is on.
"""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import Numbers, PyTree


def namespace(*values: PyTree) -> ModuleType:
    """Return `jax.numpy` if any of these values is traced, and otherwise NumPy."""
    return jnp if is_traced(values) else np


def real(name: str, value: Any, *, allow_nan: bool = False, allow_inf: bool = False) -> Numbers:
    """Convert the argument `name` to a float64 array, or to a float32 one if it is traced.

    Concrete values must be finite, unless `allow_nan` or `allow_inf` says otherwise. The masked
    entries of a masked array count as NaN.
    """
    if is_traced(value):
        return jnp.asarray(value, jnp.float32)
    try:
        if value is None or isinstance(value, str) or np.iscomplexobj(value):
            raise TypeError
        masked = isinstance(value, np.ma.MaskedArray)
        array = np.array(value.astype(float).filled(np.nan) if masked else value, float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be real numbers, not {value!r:.60}") from None
    bad = (np.isinf(array) & (not allow_inf)) | (np.isnan(array) & (not allow_nan))
    if bad.any():
        where = f" at index {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        raise ValueError(f"{name} is {array[bad][0]}{where}; it must be finite")
    return array


def scalar(name: str, value: object) -> Numbers:
    """Convert the argument `name`, which must be one finite number, to an array of shape ()."""
    number = real(name, value)
    if number.ndim:
        raise ValueError(f"{name} must be one number, not an array of shape {number.shape}")
    return number

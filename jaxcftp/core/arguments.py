"""Validation of the kinds of argument that many public functions take.

Each function is given the argument's `name`, so that its error can say which argument is wrong.
"""

import operator
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcftp.core.keys import WORD
from jaxcftp.core.pytree import capture
from jaxcftp.core.types import PyTree


def whole(name: str, value: Any, least: int = 0, most: int = WORD - 1) -> int:
    """Return `value` as an int, after checking that it lies from `least` to `most` inclusive.

    The default range is what `jax.random.fold_in` accepts without overflow.
    """
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an int, not {value!r}") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}")
    if number > most:
        why = " (it must fit in 32 bits)" if most >= WORD - 1 else ""
        raise ValueError(f"{name} must be at most {most}{why}, not {number}")
    return number


def require_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise ValueError(f"{name} is {value!r}; choose one of {', '.join(choices)}")


def as_function(name: str, function: object) -> PyTree:
    """Check that a user's function is callable, and return it as a callable pytree."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, not a {type(function).__name__}")
    return capture(function)


def log_value(name: str, value: ArrayLike) -> Array:
    """Check that a user's log density returned a scalar, and convert it to float32 or wider."""
    value = jnp.asarray(value)
    if value.shape:
        raise ValueError(f"{name} must return one number, not an array of shape {value.shape}")
    return value.astype(jnp.promote_types(value.dtype, jnp.float32))

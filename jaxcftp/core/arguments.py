"""Checks of arguments that many functions take."""

import operator
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcftp.core.keys import WORD
from jaxcftp.core.pytree import capture


def whole(name: str, value: Any, least: int = 0, most: int = WORD - 1) -> int:
    """`value` as an int in range. The default range is what `fold_in` takes without wrapping."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an int, not {value!r}") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}")
    if number > most:
        why = " (it must fit 32 bits)" if most >= WORD - 1 else ""
        raise ValueError(f"{name} must be at most {most}{why}, not {number}")
    return number


def require_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if value not in choices:
        raise ValueError(f"{name} is {value!r}; choose one of {', '.join(choices)}")


def as_function(name: str, function: Any) -> Any:
    if not callable(function):
        raise TypeError(f"{name} must be a function, not a {type(function).__name__}")
    return capture(function)


def log_value(name: str, value: Any) -> Array:
    """What a user's log density returned, as a float scalar."""
    value = jnp.asarray(value)
    if value.shape:
        raise ValueError(f"{name} must return one number, not an array of shape {value.shape}")
    return value.astype(jnp.promote_types(value.dtype, jnp.float32))

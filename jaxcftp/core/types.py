"""Names for the kinds of value that pass between the packages."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike

# Any nesting of arrays that JAX can flatten. Python's types cannot say more than that.
PyTree: TypeAlias = Any

# A NumPy array while its value is known, and a JAX array once it is traced or on a device.
Numbers: TypeAlias = np.ndarray | jax.Array

# What a user may give for a parameter: numbers, nested lists, or a mapping from labels.
NumbersLike: TypeAlias = ArrayLike | Sequence[Any] | Mapping[Hashable, Any]

# A typed key, a legacy key of two words, or an int seed.
KeyLike: TypeAlias = jax.Array | np.ndarray | np.integer | int

# The dtype of a typed key, whose class JAX does not export.
KeyDtype: TypeAlias = Any

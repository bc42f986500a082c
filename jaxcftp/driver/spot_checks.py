"""Decide when to run a model's spot check, which is a short test of what its user promised.

The protocol is `core.protocols.SpotChecked`, and the tests themselves are in `custom.spot_checks`.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcftp.core.kernel import Kernel
from jaxcftp.core.protocols import JobSteps, SpotChecked
from jaxcftp.core.rows import Stacked
from jaxcftp.tracing.fresh import Tracing

_MOST_ROWS = 32  # How many rows of `sample_each` are checked, if a state is a single number.


def kernel_to_check(model: object, kernel: Kernel, trace: Tracing) -> Kernel | None:
    return model.kernel_to_check(kernel, trace) if isinstance(model, SpotChecked) else None


def spot_check_for(
    model: object, kernel: Kernel, trace: Tracing
) -> Callable[[JobSteps | None], None] | None:
    """Return a function that checks the model as it is now, or None if it needs no check."""
    to_check = kernel_to_check(model, kernel, trace)
    if to_check is None:
        return None
    assert isinstance(model, SpotChecked)
    return functools.partial(
        model.spot_check, jax.tree.map(_own_copy, to_check), trace.key_type.dtype
    )


def check_rows(kernels: Stacked, model_of_row: Callable[[int], SpotChecked], key: Array) -> None:
    """Check the rows of `sample_each` with extreme parameters, and some evenly spaced ones."""
    first = kernels.row(0)
    if first is None:
        return
    entries = sum(x[0].size for x in jax.tree.leaves(first.initial))
    count = min(kernels.count, max(2, _MOST_ROWS // entries))
    totals = [x.reshape(len(x), -1).sum(1) for x in kernels.own]
    extremes = [int(find(x)) for x in totals for find in (np.argmin, np.argmax)]
    spread = np.linspace(0, kernels.count - 1, count).astype(int).tolist()
    for j in list(dict.fromkeys(extremes + spread))[: count + 2]:
        model = model_of_row(j)
        try:
            model.spot_check(kernels.row(j), key.dtype)
        except ValueError as error:
            raise ValueError(f"in row {j}, {error}") from None


def _own_copy(leaf: object) -> object:
    """Copy a JAX array to NumPy, so that it is tied to no device, mesh or memory of the user's."""
    if not isinstance(leaf, jax.Array) or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    return np.array(leaf)

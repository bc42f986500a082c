"""Means over exact samples, with unbiased gradients."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core.arguments import as_function, whole
from jaxcftp.core.gradients import guarded, without_gradient
from jaxcftp.core.keys import as_key, fold
from jaxcftp.core.loop import MAX_STEPS
from jaxcftp.core.model import holds_functions, is_made_of_tables, parameters_of
from jaxcftp.core.protocols import HasFugacities, HasLogWeight
from jaxcftp.core.pytree import is_traced
from jaxcftp.driver.one import one_sample
from jaxcftp.tracing.fresh import Tracing, types_of
from jaxcftp.tracing.jumps import moving_jumps
from jaxcftp.tracing.kernels import kernel_of

_MOVES_A_JUMP = (
    "a parameter that moves a jump in log_weight, such as a reach, a hard core or the edge of a "
    "support, cannot be differentiated: no sample shows its effect. Hold it fixed with "
    "jax.lax.stop_gradient, or write a continuous law with clip, minimum or maximum"
)


def expectation(
    f: Callable[[Any], Any], model: Any, key: Any, n: int, *, max_steps: int = MAX_STEPS
) -> Any:
    """The mean of `f(state)` over the samples of `sample(model, key, n)`, traceably.

    Its gradient in the model's parameters is unbiased, at any `n`:

        ∇ E f = E (f - b) ∇ log_weight,    b the mean of f over the *other* samples

    It is NaN, and so is its gradient, if some sample did not coalesce within `max_steps`. `f` may
    return any pytree. The gradient is NaN at a value that rules states out, such as a fugacity of
    0. A second derivative is an error, and so is one in a parameter that moves a jump in the law.

    Example:
        >>> import jax, jaxcftp
        >>> def correlation(beta):
        ...     model = jaxcftp.Ising(jaxcftp.grid(2), beta)
        ...     return jaxcftp.infer.expectation(lambda x: x[0] * x[1], model, 0, 10_000)
        >>> print(f"{jax.grad(correlation)(0.5):.1f}")  # 1 - tanh²(0.5)
        0.8

    Kool, van Hoof and Welling (2019), "Buy 4 REINFORCE samples, get a baseline for free!"
    """
    f, n, max_steps = as_function("f", f), whole("n", n, 1), whole("max_steps", max_steps, 1)
    keys = fold(as_key(key), np.arange(max(n, 2), dtype=np.uint32))  # a baseline needs another
    # With its parameters constant, a model outside `jit` can still choose its method.
    is_pytree = is_made_of_tables(model) and not jax.tree_util.all_leaves([model])
    kernel = kernel_of(without_gradient(model) if is_pytree else model, Tracing(keys[0]))
    result = jax.vmap(lambda key: one_sample(kernel, key, max_steps))(keys)
    unknown = jnp.where(result.coalesced.all(), 1, np.nan)
    values = jax.tree.map(
        lambda x: x.astype(jnp.result_type(x, float)), jax.vmap(f)(result.samples)
    )
    means = jax.tree.map(lambda x: x[:n].mean(0), values)
    if isinstance(model, HasLogWeight):
        score = _scores(model, result.samples, unknown)

        def with_gradient(mean: Array, x: Array) -> Array:
            x = lax.stop_gradient(jnp.where(jnp.isfinite(x).all(0, keepdims=True), x, 0))
            centred = x - x.mean(0, keepdims=True)
            return mean + jnp.tensordot(score, centred, 1, precision="highest") / (len(x) - 1)

        means = jax.tree.map(with_gradient, means, values)
    else:
        means = guarded(means, (model,) if is_pytree else kernel)
    return jax.tree.map(lambda x: x * unknown.astype(x.dtype), means)


def _scores(model: HasLogWeight, samples: Any, unknown: Array) -> Array:
    """Zeros, with the derivative of each sample's log weight, if that gives the true gradient."""
    log_weight = model.log_weight
    logs = jax.vmap(log_weight)(samples)
    if holds_functions(model):
        moving = moving_jumps(log_weight, types_of(jax.tree.map(lambda x: x[0], samples)))
        logs += guarded(jnp.float32(0), moving, _MOVES_A_JUMP)
    # Only the derivatives of the next terms are kept. Each is 0, or else NaN.
    if isinstance(model, HasFugacities):
        for fugacity in filter(is_traced, model.fugacities()):
            logs += jnp.sum(fugacity * jnp.where(fugacity == 0, np.nan, 0))
    for leaf in filter(is_traced, jax.tree.leaves(parameters_of(model))):
        if jnp.issubdtype(leaf.dtype, jnp.floating):  # A failure reaches every parameter.
            logs += jnp.sum(leaf) * (unknown - 1)
    return _score(logs)


@jax.custom_jvp
def _score(log_weights: Array) -> Array:
    """Zero, with the first derivative of its argument, and no second."""
    return jnp.zeros_like(log_weights)


@_score.defjvp
def _score_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _score(*primals), tangents[0] * guarded(jnp.ones_like(primals[0]), primals)

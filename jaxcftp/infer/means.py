"""Expectations over exact samples, with unbiased gradients by the score-function estimator.

The samples are drawn with the model's parameters held constant. A term is then added to their mean
whose value is 0 and whose derivative is the estimator, so `jax.grad` needs no special rule.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core.arguments import as_function, whole
from jaxcftp.core.gradients import guarded, without_gradient
from jaxcftp.core.kernel import Coupling
from jaxcftp.core.keys import as_key, fold
from jaxcftp.core.loop import MAX_STEPS
from jaxcftp.core.model import holds_functions, is_made_of_tables, parameters_of
from jaxcftp.core.protocols import HasFugacities, HasLogWeight
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import KeyLike, PyTree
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
    f: Callable[[PyTree], PyTree],
    model: Coupling,
    key: KeyLike,
    n: int,
    *,
    max_steps: int = MAX_STEPS,
) -> PyTree:
    r"""Estimate the mean of `f` under a model, with an unbiased gradient in the model's parameters.

    The value is the mean of `f` over the samples of `sample(model, key, n)`. It works under `jit`,
    `vmap` and `grad`. The gradient is the score-function estimator with a leave-one-out baseline,
    which is unbiased for any `n`:

    .. math::

        \nabla \, \mathbb{E} f \approx \frac{1}{n} \sum_i \bigl(f(x_i) - b_i\bigr) \,
        \nabla \log w(x_i), \qquad b_i = \frac{1}{n - 1} \sum_{j \ne i} f(x_j).

    Here :math:`\log w` is the model's `log_weight`. If `n` is 1, the gradient uses a second sample.
    The gradient is NaN in a parameter whose value forbids some states, such as a fugacity of 0.

    Args:
        f: A JAX function of one state. It may return an array or any pytree of arrays.
        model: A model, or any other `Coupling`. Only a model with a `log_weight` can be
            differentiated in its parameters.
        key: A JAX key or an int seed.
        n: The number of samples.
        max_steps: The greatest number of steps that a sample may go back.

    Returns:
        The mean, as floats with the structure and shapes of what `f` returns. The mean and its
        gradient are NaN if any sample did not coalesce within `max_steps`.

    Raises:
        TypeError: If you take a derivative that samples cannot estimate: a second derivative, one
            in a parameter that moves a discontinuity of the density, or one in the parameters of a
            model with no `log_weight`.

    Example:
        >>> import jax, jaxcftp
        >>> def correlation(beta):
        ...     model = jaxcftp.Ising(jaxcftp.grid(2), beta)
        ...     return jaxcftp.infer.expectation(lambda x: x[0] * x[1], model, 0, 10_000)
        >>> print(f"{jax.grad(correlation)(0.5):.1f}")  # 1 - tanh²(0.5)
        0.8

    References:
        Kool, van Hoof and Welling (2019), "Buy 4 REINFORCE samples, get a baseline for free!"
    """
    f, n, max_steps = as_function("f", f), whole("n", n, 1), whole("max_steps", max_steps, 1)
    # Each sample's baseline is the mean of the others, so at least two samples are drawn.
    keys = fold(as_key(key), np.arange(max(n, 2), dtype=np.uint32))
    # With its parameters constant, a model outside `jit` can still choose its method.
    is_pytree = is_made_of_tables(model) and not jax.tree_util.all_leaves([model])
    kernel = kernel_of(without_gradient(model) if is_pytree else model, Tracing(keys[0]))
    result = jax.vmap(lambda key: one_sample(kernel, key, max_steps))(keys)
    # Multiplying by this factor makes the result NaN if any sample did not coalesce.
    one_or_nan = jnp.where(result.coalesced.all(), 1, np.nan)
    values = jax.tree.map(
        lambda x: x.astype(jnp.result_type(x, float)), jax.vmap(f)(result.samples)
    )
    means = jax.tree.map(lambda x: x[:n].mean(0), values)
    if isinstance(model, HasLogWeight):
        score = _scores(model, result.samples, one_or_nan)

        def with_gradient(mean: Array, x: Array) -> Array:
            x = lax.stop_gradient(jnp.where(jnp.isfinite(x).all(0, keepdims=True), x, 0))
            centred = x - x.mean(0, keepdims=True)
            return mean + jnp.tensordot(score, centred, 1, precision="highest") / (len(x) - 1)

        means = jax.tree.map(with_gradient, means, values)
    else:
        means = guarded(means, (model,) if is_pytree else kernel)
    return jax.tree.map(lambda x: x * one_or_nan.astype(x.dtype), means)


def _scores(model: HasLogWeight, samples: PyTree, one_or_nan: Array) -> Array:
    """One zero for each sample, whose derivative is that of the sample's log weight.

    Where that derivative would not give the true gradient, it is NaN or raises an error.
    """
    log_weight = model.log_weight
    logs = jax.vmap(log_weight)(samples)
    if holds_functions(model):
        moving = moving_jumps(log_weight, types_of(jax.tree.map(lambda x: x[0], samples)))
        logs += guarded(jnp.float32(0), moving, _MOVES_A_JUMP)
    # Only the derivatives of the next terms are kept. Each is 0, or NaN where the gradient is not
    # known: at a fugacity of 0, and in every parameter if a sample did not coalesce.
    if isinstance(model, HasFugacities):
        for fugacity in filter(is_traced, model.fugacities()):
            logs += jnp.sum(fugacity * jnp.where(fugacity == 0, np.nan, 0))
    for leaf in filter(is_traced, jax.tree.leaves(parameters_of(model))):
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            logs += jnp.sum(leaf) * (one_or_nan - 1)
    return _score(logs)


@jax.custom_jvp
def _score(log_weights: Array) -> Array:
    """Zeros that have the first derivative of the argument. A second derivative is an error."""
    return jnp.zeros_like(log_weights)


@_score.defjvp
def _score_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _score(*primals), tangents[0] * guarded(jnp.ones_like(primals[0]), primals)

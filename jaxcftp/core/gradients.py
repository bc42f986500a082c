"""Raise an error when a real-valued sample is differentiated in its model's parameters.

A parameter also affects the chain's accept-or-reject decisions and the horizon. Automatic
differentiation would miss those effects and silently return a biased gradient. The sample's tangent
is therefore replaced by a primitive that raises when it is evaluated, compiled or transposed. A
tangent that is never used raises nothing, so `stop_gradient` on the sample works.
"""

import functools
from typing import NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import PyTree

_OF_A_SAMPLE = (
    "an exact sample cannot be differentiated with respect to its model's parameters, because the "
    "result would miss their effect on the chain's random choices. For the gradient of a mean, use "
    "infer.expectation, which needs a model with a log_weight. To treat the sample as a constant, "
    "use jax.lax.stop_gradient"
)


def _refuse(*_: object, why: str) -> NoReturn:
    raise TypeError(why)


_refused = core.Primitive("jaxcftp_refused_gradient")
_refused.def_abstract_eval(lambda x, why: x)
_refused.def_impl(_refuse)
mlir.register_lowering(_refused, _refuse)
batching.defvectorized(_refused)
ad.deflinear2(_refused, _refuse)


def without_gradient(tree: PyTree) -> PyTree:
    """Apply `stop_gradient` to the traced leaves. Concrete leaves stay concrete, even in `jit`."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def guarded(samples: PyTree, parameters: PyTree, why: str = _OF_A_SAMPLE) -> PyTree:
    """Return `samples`, such that differentiating them in `parameters` raises `TypeError(why)`.

    The samples must have been computed from the parameters under `stop_gradient`.
    """
    traced = [x for x in jax.tree.leaves(parameters) if isinstance(x, jax.core.Tracer)]
    real = [x for x in traced if _is_real(x)]
    if not real:
        return samples
    return jax.tree.map(lambda x: _guard(why, x, real) if _is_real(x) else x, samples)


def _is_real(x: Array | jax.core.Tracer) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guard(why: str, sample: Array, parameters: PyTree) -> Array:
    return sample


@_guard.defjvp
def _tangent(
    why: str, primals: tuple[Array, PyTree], tangents: tuple[Array, PyTree]
) -> tuple[Array, Array]:
    # The result depends on every parameter's tangent, so that reverse mode reaches it too.
    total = sum(jnp.sum(x).real.astype(primals[0].dtype) for x in tangents[1])
    return primals[0], jnp.broadcast_to(_refused.bind(total, why=why), primals[0].shape)

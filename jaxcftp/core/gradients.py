"""Refuse the derivative of a real-valued sample in its model's parameters.

A parameter also moves the accept-or-reject decisions and the horizon, which that derivative would
miss. Only a derivative that is used is refused, so `stop_gradient` on the sample still works.
"""

import functools
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import PyTree

_OF_A_SAMPLE = (
    "an exact sample cannot be differentiated in its model's parameters: the result would miss "
    "their effect on the chain's random choices. infer.expectation gives a first derivative, "
    "for a model with a log_weight. To hold a sample fixed, use jax.lax.stop_gradient"
)


def _refuse(*_: Any, why: str) -> NoReturn:
    raise TypeError(why)


_refused = core.Primitive("jaxcftp_refused_gradient")
_refused.def_abstract_eval(lambda x, why: x)
_refused.def_impl(_refuse)
mlir.register_lowering(_refused, _refuse)
batching.defvectorized(_refused)
ad.deflinear2(_refused, _refuse)


def without_gradient(tree: PyTree) -> PyTree:
    """Concrete leaves stay as they are, even under `jit`."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def guarded(samples: PyTree, parameters: PyTree, why: str = _OF_A_SAMPLE) -> PyTree:
    """`samples`, which were computed from `parameters` under `stop_gradient`."""
    traced = [x for x in jax.tree.leaves(parameters) if isinstance(x, jax.core.Tracer)]
    if not (real := list(filter(_is_real, traced))):
        return samples
    return jax.tree.map(lambda x: _guard(why, x, real) if _is_real(x) else x, samples)


def _is_real(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guard(why: str, sample: Any, parameters: list[Any]) -> Any:
    return sample


@_guard.defjvp
def _tangent(why: str, primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    total = sum(jnp.sum(x).real.astype(primals[0].dtype) for x in tangents[1])
    return primals[0], jnp.broadcast_to(_refused.bind(total, why=why), primals[0].shape)

"""Which of the arrays that a function closes over can move a jump in it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

_STEPS = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem"}
_SMOOTH = {"custom_jvp_call", "custom_vjp_call"}  # their authors gave the derivative
_ARGUMENT = -1  # a source, beside the numbers of the closed-over arrays
Sources = set[int]


def moving_jumps(function: Callable[[Any], Any], x: Any) -> list[Any]:
    """Those that are compared with something made of `x`, or rounded along with it."""
    closed, found = jax.make_jaxpr(function)(x), set[int]()
    inputs = [{_ARGUMENT}] * len(closed.jaxpr.invars)
    _follow(closed.jaxpr, [{i} for i in range(len(closed.consts))], inputs, found)
    return [closed.consts[i] for i in sorted(found - {_ARGUMENT})]


def _follow(
    jaxpr: core.Jaxpr, constants: list[Sources], inputs: list[Sources], found: Sources
) -> list[Sources]:
    """The sources of each output. Those of each jump are added to `found`."""
    sources = dict(zip(jaxpr.constvars, constants, strict=False))
    sources |= dict(zip(jaxpr.invars, inputs, strict=True))

    def of(atoms: Any) -> list[Sources]:
        return [set() if isinstance(x, core.Literal) else sources.get(x, set()) for x in atoms]

    for eqn in jaxpr.eqns:
        each, name = of(eqn.invars), eqn.primitive.name
        every = set[int]().union(*each)
        results = [every] * len(eqn.outvars)
        if _ARGUMENT in every and (name in _STEPS or _truncates(eqn)):
            found |= every
        for inner in () if name in _SMOOTH else core.jaxprs_in_params(eqn.params):
            if len(inner.invars) == len(each) and len(inner.outvars) == len(results):
                results = _follow(inner, [], each, found)
            else:
                _follow(inner, [], [every] * len(inner.invars), found)
        if name != "stop_gradient":
            sources |= dict(zip(eqn.outvars, results, strict=True))
        else:
            sources[eqn.outvars[0]] = every & {_ARGUMENT}
    return of(jaxpr.outvars)


def _truncates(eqn: Any) -> bool:
    if eqn.primitive.name != "convert_element_type":
        return False
    before, after = (
        jnp.issubdtype(x[0].aval.dtype, jnp.inexact) for x in (eqn.invars, eqn.outvars)
    )
    return before and not after

"""Find the parameters that can move a discontinuity of a function.

`infer.expectation` estimates a gradient from the derivative of each sample's log weight. That
misses the effect of a parameter that moves a jump in the weight, such as the radius of a hard core,
so such a gradient must be refused.

The search follows the *sources* of each variable through the jaxpr: the function's argument, and
the arrays that the function closes over. Wherever such an array meets the argument, the operation
must be known to be continuous. Any other operation is assumed to be a jump, so the search errs on
the side of refusing.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxcftp.core.types import Numbers, PyTree
from jaxcftp.tracing.code import Atom, jaxprs_in, opened, unscanned
from jaxcftp.tracing.fresh import JAX_FOLDER

_CONTINUOUS = frozenset(
    """abs acos acosh add add_any asin asinh atan atanh bessel_i0e bessel_i1e broadcast_in_dim cbrt
    cholesky clamp concatenate conv_general_dilated copy cos cosh cumlogsumexp cummax cummin cumprod
    cumsum digamma div dot_general dynamic_slice dynamic_update_slice erf erf_inv erfc exp exp2
    exp2m1 expm1 fma gather igamma igammac integer_pow lgamma log log1p log2 log2p1 logistic max min
    mul neg one_minus_square pad polygamma polynomial pow reduce_max reduce_min reduce_prod
    reduce_sum reduce_window_max reduce_window_min reduce_window_sum regularized_incomplete_beta
    reshape rev rsqrt scatter scatter-add scatter-max scatter-min scatter-mul scatter-sub select_n
    sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose
    triangular_solve unstack""".split()  # noqa: SIM905
)
_WITH_DERIVATIVE = {"custom_jvp_call", "custom_vjp_call"}
_ARGUMENT = -1  # The source that stands for the argument. The closed-over arrays count from 0.
Sources = set[int]


def moving_jumps(function: Callable[[PyTree], PyTree], x: PyTree) -> list[Numbers]:
    """The arrays that `function` closes over and that may move a jump in `function(x)`."""
    closed, found = jax.make_jaxpr(function)(x), set[int]()
    inputs = [{_ARGUMENT}] * len(closed.jaxpr.invars)
    _follow(closed.jaxpr, [{i} for i in range(len(closed.consts))], inputs, found)
    return [closed.consts[i] for i in sorted(found - {_ARGUMENT})]


def _follow(
    jaxpr: core.Jaxpr, constants: list[Sources], inputs: list[Sources], found: Sources
) -> list[Sources]:
    """Return the sources of each output, and add the sources of each jump to `found`."""
    sources = dict(zip(jaxpr.constvars, constants, strict=False))
    sources |= dict(zip(jaxpr.invars, inputs, strict=True))
    read = [*jaxpr.outvars, *(x for eqn in jaxpr.eqns for x in eqn.invars)]
    used = {x for x in read if not isinstance(x, core.Literal)}

    def sources_of(atoms: Sequence[Atom]) -> list[Sources]:
        return [set() if isinstance(x, core.Literal) else sources.get(x, set()) for x in atoms]

    for eqn in jaxpr.eqns:
        each, name = sources_of(eqn.invars), eqn.primitive.name
        every = set[int]().union(*each)
        results = [every] * len(eqn.outvars)
        inners = [opened(x)[0] for x in jaxprs_in(eqn.params)]
        if name in _WITH_DERIVATIVE and all(map(_is_jaxs_own, inners)):
            inners = []  # JAX's own functions with custom derivatives, like `relu`, are continuous.
        elif not inners and _ARGUMENT in every and not used.isdisjoint(eqn.outvars):
            found.update(() if _is_continuous(eqn) else every)
        for inner in inners:
            is_a_call = len(inner.invars) == len(each) and len(inner.outvars) == len(results)
            if name == "scan":
                results = _follow_scan(eqn, inner, each, found)
            elif is_a_call and len(inners) == 1:
                results = _follow(inner, [], each, found)
            else:
                _follow(inner, [], [every] * len(inner.invars), found)
        if name != "stop_gradient":
            sources |= dict(zip(eqn.outvars, results, strict=True))
        else:  # No gradient is asked of a parameter by this path.
            sources[eqn.outvars[0]] = every & {_ARGUMENT}
    return sources_of(jaxpr.outvars)


def _follow_scan(
    eqn: core.JaxprEqn, body: core.Jaxpr, inputs: list[Sources], found: Sources
) -> list[Sources]:
    """Follow the body of a `scan` repeatedly, until its carry gains no more sources."""
    carried = unscanned(eqn.outvars, body.outvars)
    end = unscanned(eqn.invars, body.invars)
    carry = inputs[end - carried : end]
    while True:
        results = _follow(body, [], [*inputs[: end - carried], *carry, *inputs[end:]], found)
        grown = [before | after for before, after in zip(carry, results, strict=False)]
        if grown == carry:
            return [*carry, *results[carried:]]
        carry = grown


def _is_jaxs_own(jaxpr: core.Jaxpr) -> bool:
    return f" at {JAX_FOLDER}" in jaxpr.debug_info.func_src_info


def _is_continuous(eqn: Any) -> bool:
    """Whether the op is continuous in its float operands, as it is if it has none."""
    name = eqn.primitive.name
    takes_reals, gives_reals = (
        any(jnp.issubdtype(x.aval.dtype, jnp.inexact) for x in atoms)
        for atoms in (eqn.invars, eqn.outvars)
    )
    if name == "convert_element_type":
        return gives_reals or not takes_reals
    if name == "sort":  # Sorted keys are continuous, but values sorted along with them jump.
        return len(eqn.invars) == 1
    if name == "is_finite":  # `logsumexp` tests its largest term, but is itself continuous.
        return _is_in_logsumexp(eqn)
    return name in _CONTINUOUS or not takes_reals


def _is_in_logsumexp(eqn: core.JaxprEqn) -> bool:
    traceback = eqn.source_info.traceback
    frames: list[Any] = traceback.frames if traceback else []
    return any(
        "logsumexp" in x.function_name and x.file_name.startswith(JAX_FOLDER) for x in frames
    )

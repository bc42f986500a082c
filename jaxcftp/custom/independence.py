"""Exact draws from a density, by coupling an independence Metropolis–Hastings chain."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxcftp.core.arguments import as_function, log_value
from jaxcftp.core.declare import model
from jaxcftp.core.fields import Parameter, parameter
from jaxcftp.core.kernel import Kernel
from jaxcftp.core.keys import as_key, log_uniform
from jaxcftp.core.model import Built, Fields
from jaxcftp.core.numbers import scalar
from jaxcftp.core.pytree import pytree
from jaxcftp.core.result import samples_of
from jaxcftp.core.types import PyTree
from jaxcftp.custom.model import UserCode
from jaxcftp.tracing.coupled import Coupled
from jaxcftp.tracing.fresh import Traced, Tracing

_MOST_SLACK = 1e-4
_ADVICE = "Almost no proposal comes near log_bound; tighten it, or propose nearer the target."


class _Bounds(NamedTuple):
    state: PyTree
    log_weight: Array  # the state's, once met; until then, the most that any state's can be
    met: Array
    breached: Array


def _proposal(
    log_target: Any, propose: Any, log_proposal: Any, log_bound: Any, key: Array
) -> tuple[PyTree, Array, Array]:
    """A point, its log weight, and whether that is above the bound."""
    state = jax.tree.map(jnp.asarray, propose(key))
    target = log_value("log_target", log_target(state))
    proposal = log_value("log_proposal", log_proposal(state))
    weight = jnp.where(target == -np.inf, -np.inf, target - proposal)
    bound = jnp.asarray(log_bound, weight.dtype)
    # A bound that is attained must not be refused for the last digits of the two logs.
    slack = 4 * jnp.finfo(weight.dtype).eps * (1 + abs(target) + abs(proposal))
    breached = ~(weight <= bound + jnp.minimum(slack, _MOST_SLACK)) | (weight == np.inf)
    return state, jnp.minimum(weight, bound), breached


@pytree
class _Chain:
    """The `Coupling`, whose bounds may have met and be `breached` too."""

    proposal: Traced
    log_bound: Any

    def initial(self) -> _Bounds:
        state, weight, _ = self.proposal.returns
        state = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), state)
        no = jnp.zeros((), bool)
        return _Bounds(state, jnp.asarray(self.log_bound, weight.dtype), no, no)

    def advance(self, old: _Bounds, key: Array) -> _Bounds:
        state, weight, breached = self.proposal(jax.random.fold_in(key, 0))
        accept = log_uniform(jax.random.fold_in(key, 1)) < weight - old.log_weight
        new = _Bounds(state, weight, accept, old.breached)
        kept = jax.tree.map(lambda x, y: jnp.where(accept, x, y), new, old)
        return kept._replace(breached=old.breached | breached)

    def met(self, bounds: _Bounds) -> Array:
        return bounds.met

    def value(self, bounds: _Bounds, key: Array) -> PyTree:
        return bounds.state


@pytree
class _Independence(Coupled):
    fault: ClassVar[str] = (
        "a proposal had log_target - log_proposal above log_bound, or NaN, so no sample can be "
        "trusted. Raise log_bound; if no bound holds, give the proposal heavier tails"
    )

    def faulty(self, bounds: _Bounds) -> Array:
        return self.own_bounds(bounds).breached


@model
class IndependenceSampler(UserCode):
    """The density ∝ exp(log_target), given proposals whose weight is bounded.

    A proposal that even the heaviest state would accept moves every copy of the chain to it. The
    mean horizon is exp(log_bound) over the target's total mass, as for rejection sampling.

    Args:
        log_target: The unnormalised log density of one point, any pytree. It may be -inf.
        propose: `propose(key)` draws a point.
        log_proposal: The log density of `propose`, up to a constant.
        log_bound: At least `log_target(x) - log_proposal(x)` for every x. A proposal above it makes
            `sample` raise ValueError, and `sample_one` report that it has not coalesced.

    Example:
        >>> import jax, jaxcftp
        >>> model = jaxcftp.IndependenceSampler(
        ...     lambda x: 2 * jax.numpy.log(x), jax.random.uniform, lambda x: 0.0, log_bound=0.0
        ... )
        >>> print(f"{jaxcftp.sample(model, 0, 100_000).samples.mean():.2f}")
        0.75

    Murdoch and Green (1998), Scandinavian Journal of Statistics 25, 483–502.
    """

    log_target: Callable[[PyTree], ArrayLike]
    propose: Callable[[Array], PyTree]
    log_proposal: Callable[[PyTree], ArrayLike]
    log_bound: Parameter = parameter()

    def initial(self) -> PyTree:
        return self._chain(Tracing()).initial()

    def advance(self, bounds: PyTree, key: Array) -> PyTree:
        return self._chain(Tracing(key)).advance(bounds, key)

    def met(self, bounds: PyTree) -> Array:
        return bounds.met & ~bounds.breached

    def value(self, bounds: PyTree, key: Array) -> PyTree:
        return bounds.state

    def log_weight(self, x: PyTree) -> Array:
        """`log_target`, of one point or of a batch."""
        x, point = (
            jax.tree.map(jnp.asarray, samples_of(x)),
            jax.eval_shape(lambda: self.propose(as_key(0))),
        )
        function = self.log_target
        for _ in range(jax.tree.leaves(x)[0].ndim - jax.tree.leaves(point)[0].ndim):
            function = jax.vmap(lambda x, inner=function: inner(x))
        return jnp.asarray(function(x), float)

    def usual_forms(self) -> Fields:
        names = "log_target", "propose", "log_proposal"
        functions = {name: as_function(name, getattr(self, name)) for name in names}
        return functions | {"log_bound": scalar("log_bound", self.log_bound)}

    def build(self) -> Built:
        return Built(self._kernel, advice=_ADVICE)

    def traced_functions(self, trace: Tracing) -> list[Traced]:
        return [self._chain(trace).proposal]

    def saved_constants(self) -> PyTree:
        return [self.log_proposal, self.log_target, self.propose]

    def _chain(self, trace: Tracing) -> _Chain:
        fields = self.log_target, self.propose, self.log_proposal, self.log_bound
        return _Chain(trace(Partial(_proposal, *fields), trace.key_type), self.log_bound)

    def _kernel(self, trace: Tracing) -> Kernel:
        # The chain holds a finished trace, so tracing it again needs no care for freshness.
        return _Independence.of(self._chain(trace), Tracing(trace.key_type, fresh=False))

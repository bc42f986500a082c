"""Exact draws from a density, by coupling an independence Metropolis–Hastings chain."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcftp.core.arguments import as_function, log_value
from jaxcftp.core.kernel import Kernel
from jaxcftp.core.keys import as_key, log_uniform
from jaxcftp.core.model import Own
from jaxcftp.core.own import Coupled
from jaxcftp.core.pytree import STATIC, PyTree, assign, pytree
from jaxcftp.core.result import samples_of
from jaxcftp.models.common.parameters import scalar
from jaxcftp.tracing.fresh import Traced, Tracing, types_of

_MOST_SLACK = 1e-4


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


@pytree
class IndependenceSampler(Own):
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

    log_target: Callable[[Any], Any]
    propose: Callable[[Array], Any]
    log_proposal: Callable[[Any], Any]
    log_bound: Any
    _stamp: Any = dataclasses.field(default=None, init=False, repr=False, metadata=STATIC)
    _advice = "Almost no proposal comes near log_bound; tighten it, or propose nearer the target."

    def initial(self) -> Any:
        return self._chain(types_of(as_key(0)), Tracing()).initial()

    def advance(self, bounds: Any, key: Array) -> Any:
        return self._chain(types_of(key), Tracing()).advance(bounds, key)

    def met(self, bounds: Any) -> Array:
        return bounds.met & ~bounds.breached

    def value(self, bounds: Any, key: Array) -> PyTree:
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

    def _prepare(self) -> None:
        names = "log_target", "propose", "log_proposal"
        assign(self, **{name: as_function(name, getattr(self, name)) for name in names})
        assign(self, log_bound=scalar("log_bound", self.log_bound))

    def _chain(self, key: Any, trace: Tracing) -> _Chain:
        fields = self.log_target, self.propose, self.log_proposal, self.log_bound
        return _Chain(trace(Partial(_proposal, *fields), key), self.log_bound)

    def _traces(self, key: Any) -> list[Traced]:
        return [self._chain(key, Tracing()).proposal]

    def _kernel_for(self, key: Any, trace: Tracing) -> Kernel:
        return _Independence.of(self._prepared()._chain(key, trace), Tracing(fresh=False), key)

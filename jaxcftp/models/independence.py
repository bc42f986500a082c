"""Exact draws from a density, by coupling an independence Metropolis–Hastings chain."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcftp.core.arguments import as_function, log_value
from jaxcftp.core.kernel import Kernel, Tuned
from jaxcftp.core.keys import fold, log_uniform
from jaxcftp.core.pytree import PyTree, assign, pytree
from jaxcftp.models.parameters import scalar

_MOST_SLACK = 1e-4


class _Bounds(NamedTuple):
    state: PyTree
    log_weight: Array  # the state's, once met; until then, the most that any state's can be
    met: Array
    breached: Array


@pytree
class _Independence(Kernel):
    log_target: Any
    propose: Any
    log_proposal: Any
    log_bound: Any
    fault: ClassVar[str] = (
        "a proposal had log_target - log_proposal above log_bound, or NaN, so no sample can be "
        "trusted. Raise log_bound; if no bound holds, give the proposal heavier tails"
    )

    def start(self, lanes: int) -> _Bounds:
        state, weight, _ = jax.eval_shape(self._proposal, jax.random.key(0))
        state = jax.tree.map(lambda x: jnp.zeros((lanes, *x.shape), x.dtype), state)
        no = jnp.zeros(lanes, bool)
        return _Bounds(state, jnp.full(lanes, self.log_bound, weight.dtype), no, no)

    def step(self, bounds: _Bounds, keys: Array) -> _Bounds:
        def one(old: _Bounds, for_point: Array, for_coin: Array) -> _Bounds:
            state, weight, breached = self._proposal(for_point)
            accept = log_uniform(for_coin) < weight - old.log_weight
            new = _Bounds(state, weight, accept, old.breached)
            kept = jax.tree.map(lambda x, y: jnp.where(accept, x, y), new, old)
            return kept._replace(breached=old.breached | breached)

        return jax.vmap(one)(bounds, fold(keys, 0), fold(keys, 1))

    def met(self, bounds: _Bounds) -> Array:
        return bounds.met

    def faulty(self, bounds: _Bounds) -> Array:
        return bounds.breached

    def finish(self, bounds: _Bounds, keys: Array) -> PyTree:
        return bounds.state

    def _proposal(self, key: Array) -> tuple[PyTree, Array, Array]:
        state = jax.tree.map(jnp.asarray, self.propose(key))
        target = log_value("log_target", self.log_target(state))
        proposal = log_value("log_proposal", self.log_proposal(state))
        weight = jnp.where(target == -np.inf, -np.inf, target - proposal)
        bound = jnp.asarray(self.log_bound, weight.dtype)
        # A bound that is attained must not be refused for the last digits of the two logs.
        slack = 4 * jnp.finfo(weight.dtype).eps * (1 + abs(target) + abs(proposal))
        breached = ~(weight <= bound + jnp.minimum(slack, _MOST_SLACK)) | (weight == np.inf)
        return state, jnp.minimum(weight, bound), breached


@pytree
class IndependenceSampler(Tuned):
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
    _kernel: Kernel = dataclasses.field(init=False, repr=False)
    _advice = "Almost no proposal comes near log_bound; tighten it, or propose nearer the target."

    def __post_init__(self) -> None:
        names = "log_target", "propose", "log_proposal"
        fields = {name: as_function(name, getattr(self, name)) for name in names}
        fields["log_bound"] = scalar("log_bound", self.log_bound)
        assign(self, **fields, _kernel=_Independence(**fields))

"""Exact draws from a density, by coupling an independence Metropolis–Hastings chain.

All copies of the chain share each proposal and each uniform. A state of greater importance weight
is less willing to move, so a proposal that would be accepted from the greatest possible weight is
accepted from every state. The copies coalesce at that step, and a single chain is followed from
there to time 0 (Murdoch and Green, 1998).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar, NamedTuple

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
from jaxcftp.core.types import Numbers, PyTree
from jaxcftp.custom.model import UserCode
from jaxcftp.tracing.coupled import Coupled
from jaxcftp.tracing.fresh import Traced, Tracing

LogDensity = Callable[[PyTree], ArrayLike]

# A log weight may exceed the bound by this many ULP of its terms, but by no more than _MOST_SLACK.
_SLACK_ULP, _MOST_SLACK = 4, 1e-4
_ADVICE = (
    "Almost every proposal has log_target - log_proposal far below log_bound. Lower log_bound if "
    "it is loose, or use a proposal that is closer to the target."
)


class _Bounds(NamedTuple):
    state: PyTree
    log_weight: Array  # float[]: the state's log weight once met, and `log_bound` until then.
    met: Array  # bool[]
    breached: Array  # bool[]: whether any proposal so far has exceeded the bound.


def _proposal(
    log_target: LogDensity,
    propose: Callable[[Array], PyTree],
    log_proposal: LogDensity,
    log_bound: Numbers,
    key: Array,
) -> tuple[PyTree, Array, Array]:
    """Draw a point, and return it, its log weight, and whether that weight exceeds the bound."""
    state = jax.tree.map(jnp.asarray, propose(key))
    target = log_value("log_target", log_target(state))
    proposal = log_value("log_proposal", log_proposal(state))
    weight = jnp.where(target == -np.inf, -np.inf, target - proposal)
    bound = jnp.asarray(log_bound, weight.dtype)
    # A bound that is attained exactly must not be rejected because of rounding in the two logs.
    slack = _SLACK_ULP * jnp.finfo(weight.dtype).eps * (1 + abs(target) + abs(proposal))
    breached = ~(weight <= bound + jnp.minimum(slack, _MOST_SLACK)) | (weight == np.inf)
    return state, jnp.minimum(weight, bound), breached


@pytree
class _Chain:
    """The chain as a `Coupling`. Its `met` ignores `breached`, which the kernel reports."""

    proposal: Traced
    log_bound: Numbers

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
    """The kernel that runs `_Chain`, and treats a proposal above the bound as a fault."""

    fault: ClassVar[str] = (
        "a proposal had log_target - log_proposal above log_bound, or NaN, so no sample can be "
        "trusted. Raise log_bound; if no bound holds, give the proposal heavier tails"
    )

    def faulty(self, bounds: _Bounds) -> Array:
        return self.own_bounds(bounds).breached


@model
class IndependenceSampler(UserCode):
    r"""A law given by an unnormalised density, sampled with a proposal of bounded weight.

    The target density :math:`\pi` and the proposal density :math:`q`, neither of which need be
    normalised, must satisfy

    .. math::

        w(x) = \frac{\pi(x)}{q(x)} \le M \quad \text{for all } x.

    The chain is the independence Metropolis–Hastings sampler, which moves from :math:`x` to a
    proposal :math:`y` if a uniform :math:`u` is below :math:`w(y) / w(x)`. When
    :math:`u < w(y) / M`, every state accepts the move, and so all copies of the chain coalesce. The
    mean coalescence time is :math:`M \int q / \int \pi`, which is also the mean number of proposals
    in rejection sampling.

    Args:
        log_target: A function that gives :math:`\log \pi` at one point. It may return `-inf`. A
            point may be any pytree of arrays.
        propose: A function `propose(key)` that draws one point from the proposal.
        log_proposal: A function that gives :math:`\log q` at one point, up to a constant.
        log_bound: :math:`\log M`, which must be at least `log_target(x) - log_proposal(x)` for
            every `x`. A loose bound costs time, but not exactness.

    Raises:
        TypeError: If one of the three functions is not callable.
        ValueError: If `log_bound` is not one finite number. On sampling, if a log density is not a
            scalar, or if a proposal's log weight is NaN or above `log_bound`. `sample_one` cannot
            raise for such a weight, and reports instead that it has not coalesced.

    Example:
        The density proportional to :math:`x^2` on the unit interval has a mean of 3/4.

        >>> import jax, jaxcftp
        >>> model = jaxcftp.IndependenceSampler(
        ...     log_target=lambda x: 2 * jax.numpy.log(x),
        ...     propose=jax.random.uniform,
        ...     log_proposal=lambda x: 0.0,
        ...     log_bound=0.0,
        ... )
        >>> print(f"{jaxcftp.sample(model, key=0, n=100_000).samples.mean():.2f}")
        0.75

    References:
        Murdoch and Green (1998), Scandinavian Journal of Statistics 25, 483–502.
    """

    log_target: Callable[[PyTree], ArrayLike]
    propose: Callable[[Array], PyTree]
    log_proposal: Callable[[PyTree], ArrayLike]
    log_bound: Parameter = parameter()

    def initial(self) -> PyTree:
        """Make the bounds from which every run starts.

        Returns:
            Bounds that stand for every point.
        """
        return self._chain(Tracing()).initial()

    def advance(self, bounds: PyTree, key: Array) -> PyTree:
        """Apply one Metropolis–Hastings step to every copy of the chain.

        Args:
            bounds: The bounds before the step.
            key: The random key for the proposal and for the decision to accept it.

        Returns:
            The bounds after the step.
        """
        return self._chain(Tracing(key)).advance(bounds, key)

    def met(self, bounds: PyTree) -> Array:
        """Test whether the copies of the chain have coalesced.

        Args:
            bounds: The bounds to test.

        Returns:
            A scalar bool that is true if they have, and if no proposal has exceeded `log_bound`.
        """
        return bounds.met & ~bounds.breached

    def value(self, bounds: PyTree, key: Array) -> PyTree:
        """Extract the sample from bounds that have met.

        Args:
            bounds: The bounds at time 0.
            key: A random key, which this model does not use.

        Returns:
            The point that all the copies share.
        """
        return bounds.state

    def log_weight(self, x: PyTree) -> Array:
        """Evaluate `log_target`, the unnormalised log density of the target.

        Args:
            x: One point, a batch of points with any leading axes, or a `Result`.

        Returns:
            The log density of each point, with the shape of the leading axes.
        """
        x = jax.tree.map(jnp.asarray, samples_of(x))
        point = jax.eval_shape(lambda: self.propose(as_key(0)))
        batch_axes = jax.tree.leaves(x)[0].ndim - jax.tree.leaves(point)[0].ndim
        function = self.log_target
        for _ in range(batch_axes):
            function = jax.vmap(lambda x, inner=function: inner(x))
        return jnp.asarray(function(x), float)

    def usual_forms(self) -> Fields:
        """Validate the three functions and the bound."""
        names = "log_target", "propose", "log_proposal"
        functions = {name: as_function(name, getattr(self, name)) for name in names}
        return functions | {"log_bound": scalar("log_bound", self.log_bound)}

    def build(self) -> Built:
        """Arrange for the user's functions to be traced afresh in each job."""
        return Built(self._kernel, advice=_ADVICE)

    def traced_functions(self, trace: Tracing) -> list[Traced]:
        """Trace the drawing and weighing of one proposal, which calls all three functions."""
        return [self._chain(trace).proposal]

    def saved_constants(self) -> PyTree:
        """Return the functions, whose bound arrays a saved run compares."""
        return [self.log_proposal, self.log_target, self.propose]

    def _chain(self, trace: Tracing) -> _Chain:
        fields = self.log_target, self.propose, self.log_proposal, self.log_bound
        return _Chain(trace(Partial(_proposal, *fields), trace.key_type), self.log_bound)

    def _kernel(self, trace: Tracing) -> Kernel:
        # The user's functions are already traced, so JAX's cached traces cannot be stale here.
        return _Independence.of(self._chain(trace), Tracing(trace.key_type, fresh=False))

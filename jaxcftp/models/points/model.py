"""`PointProcess` and `Strauss`."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxcftp.core.arguments import as_function, log_value, whole
from jaxcftp.core.kernel import Kernel
from jaxcftp.core.model import OneLane, Own
from jaxcftp.core.pytree import STATIC, assign, bounded_jit, is_traced, pytree
from jaxcftp.core.result import samples_of
from jaxcftp.models.common import parameters
from jaxcftp.models.common.observables import log_powers
from jaxcftp.models.points import cells, pairs
from jaxcftp.models.points.kernel import MOST_PLACES, Points, places_for
from jaxcftp.tracing.fresh import Traced, Tracing

_PROBES = 4096  # distances or points at which a function is tried before any sampling
_LEAST_PLACES = 64
_ROUNDING = 1 + 1e-6  # by which a bound that is attained may seem to be passed


class _Process(Own, OneLane):
    intensity: Any
    reach: Any
    window: Any
    periodic: bool
    most_intensity: Any
    capacity: Any
    _default: Any  # the capacity, if it was chosen here, and so may grow
    _places: Any
    _advice = (
        "The packing is too dense to coalesce: each point whose fate is unknown leaves too many "
        "others unknown. Lower the intensity or the reach, or weaken the repulsion."
    )

    def count(self, x: ArrayLike) -> Array:
        """The number of points, in one pattern or in each of a batch."""
        return (~jnp.isnan(self._patterns(x)[..., 0])).sum(-1, dtype=np.int32)

    def close_pairs(self, x: ArrayLike, reach: Any = None) -> Array:
        """How many pairs are nearer than `reach`, by default the model's. Takes batches."""
        reach = jnp.asarray(self.reach if reach is None else reach, np.float32)
        return _close_pairs(self._patterns(x), reach, self.window, self.periodic)

    def log_weight(self, x: ArrayLike) -> Array:
        """The unnormalised log density, of one pattern or of each of a batch."""
        x = self._patterns(x)
        if callable(self.intensity):
            there = ~jnp.isnan(x[..., 0])
            middle = jnp.broadcast_to(np.float32(self.window) / 2, x.shape)
            inside = jnp.where(there[..., None], x, middle).reshape(-1, len(self.window))
            each = jax.vmap(lambda point: self.intensity(point))(inside)
            own = log_powers(jnp, there, each.reshape(there.shape))
        else:
            own = log_powers(jnp, self.count(x)[..., None], self.intensity)
        return own + self._log_interactions(x)

    def _bases(self) -> list[Any]:
        return [] if callable(self.intensity) else [self.intensity]

    def _interaction(self) -> Callable[[Array], Any]:
        raise NotImplementedError

    def _log_interactions(self, x: Array) -> Array:
        raise NotImplementedError

    def _patterns(self, x: ArrayLike) -> Array:
        x = jnp.asarray(samples_of(x), np.float32)
        if x.ndim < 2 or x.shape[-1] != len(self.window):
            raise ValueError(f"a pattern has shape (points, {len(self.window)}), not {x.shape}")
        return x

    def _prepare(self) -> None:
        window, reach = _window(self.window), _not_negative("reach", self.reach)
        if not isinstance(self.periodic, bool | np.bool_):
            raise TypeError(f"periodic must be True or False, not {self.periodic!r}")
        if self.periodic and not is_traced(reach) and 2 * reach > min(window):
            raise ValueError(
                f"reach is {reach:g}, more than half the periodic box's side of {min(window):g}, "
                "so a pair could interact both ways round; use a larger window, or an open one"
            )
        most = self.most_intensity
        if most is not None:
            most = _not_negative("most_intensity", most)
        if callable(self.intensity):
            intensity = as_function("intensity", self.intensity)
            if most is None:
                raise ValueError(
                    "an intensity that is a function needs a bound; give most_intensity"
                )
        else:
            intensity = _not_negative("intensity", self.intensity)
            if most is not None and not is_traced(intensity, most) and intensity > most:
                raise ValueError(f"intensity is {intensity:g}, above most_intensity, {most:g}")
        assign(self, window=window, reach=reach, intensity=intensity, most_intensity=most)
        assign(self, periodic=bool(self.periodic))
        self._size()

    def _size(self) -> None:
        """Room for the proposals, and for a sample."""
        known = [x for x in (self.most_intensity, self.intensity) if isinstance(x, np.ndarray)]
        needed = places_for(float(known[0]) * math.prod(self.window)) if known else self._places
        if self.capacity is None or self.capacity == self._default:
            capacity = max(needed or 0, self.capacity or 0) or None
            assign(self, capacity=capacity, _default=capacity, _places=capacity)
        else:
            capacity = whole("capacity", self.capacity, 1, MOST_PLACES)
            places = max(needed or 0, _LEAST_PLACES, 1 << (capacity - 1).bit_length())
            assign(self, capacity=capacity, _places=places)

    def _traces(self, key: Any, trace: Tracing | None = None) -> list[Traced]:
        trace, number = trace or Tracing(), jax.ShapeDtypeStruct((), np.float32)
        interaction = Partial(functools.partial(_value, "interaction"), self._interaction(), 1.0)
        if not callable(self.intensity):
            return [trace(interaction, number)]
        point = jax.ShapeDtypeStruct((len(self.window),), np.float32)
        share = Partial(functools.partial(_value, "intensity"), self.intensity, self.most_intensity)
        return [trace(interaction, number), trace(share, point)]

    def _kernel_for(self, key: Any, trace: Tracing) -> Kernel:
        model = self._prepared()
        interaction, thinning = [*model._traces(key, trace), None][:2]
        reach, window = model.reach, model.window
        rate = model.most_intensity if thinning else model.intensity
        mean, xp = rate * math.prod(window), parameters.namespace(rate, reach, model.most_intensity)
        assert interaction is not None
        model._probe(interaction, thinning)
        counts = cells.divisions(window, reach, mean)
        sizes = window, model.periodic, model._places, model.capacity
        kernel = Points(xp.asarray(mean), reach, counts, interaction, thinning, *sizes)
        valid = xp.isfinite(mean) & (mean >= 0) & (reach >= 0)
        valid &= (2 * reach <= min(window)) | (not model.periodic)
        if model.most_intensity is not None:
            valid &= rate <= model.most_intensity
        return kernel.requiring(valid)

    def _probe(self, interaction: Traced, thinning: Traced | None) -> None:
        """Every value that a run meets is checked too, but a run may meet few."""
        if not is_traced(self.reach):
            distance = (self.reach * np.arange(1, _PROBES) / _PROBES).astype(np.float32)
            if (wrong := _outside(interaction, distance)) is not None and self.reach:
                raise ValueError(
                    f"interaction is {wrong[1]:g} at distance {wrong[0]:g}, but it must be from 0 "
                    "to 1: only repulsion can be sampled"
                )
        points = np.random.default_rng(0).random((_PROBES, len(self.window))) * self.window
        if thinning and (wrong := _outside(thinning, points.astype(np.float32))) is not None:
            raise ValueError(
                f"intensity is {wrong[1] * self.most_intensity:g} at {wrong[0].round(4).tolist()}, "
                f"but it must be from 0 to most_intensity, {self.most_intensity:g}; raise it"
            )


def _value(name: str, function: Any, bound: Any, x: Array) -> Array:
    """As a share of its bound."""
    value = log_value(name, function(x))
    share = jnp.where(value == 0, 0, value / bound).astype(np.float32)
    return jnp.where((share > 1) & (share < _ROUNDING), 1, share)


def _outside(function: Traced, xs: np.ndarray) -> tuple[Any, float] | None:
    """An argument at which it is not from 0 to 1, and its value there."""
    if is_traced(function) or is_traced(values := _at_each(function, xs)):
        return None
    found = np.asarray(values)
    wrong = np.flatnonzero(~((found >= 0) & (found <= 1)))
    return (xs[wrong[0]], float(found[wrong[0]])) if len(wrong) else None


@bounded_jit
def _at_each(function: Traced, xs: Array) -> Array:
    return jax.vmap(function)(xs)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _close_pairs(x: Array, reach: Array, window: tuple[float, ...], periodic: bool) -> Array:
    def one(x: Array) -> Array:
        return pairs.count_close(x, reach, window, periodic)

    return _each_pattern(one, x)


def _each_pattern(function: Callable[[Array], Array], x: Array) -> Array:
    if x.ndim == 2:
        return function(x)
    return lax.map(function, x.reshape(-1, *x.shape[-2:])).reshape(x.shape[:-2])


def _window(window: Any) -> tuple[float, ...]:
    if is_traced(window):
        raise TypeError("window cannot be traced; scale the intensity and the reach instead")
    sides = np.atleast_1d(parameters.real("window", window))
    if sides.ndim != 1 or not sides.size or sides.min() <= 0:
        raise ValueError(
            f"window must be the box's sides, all positive, like (1, 1), not {window!r}"
        )
    return tuple(sides.tolist())


def _not_negative(name: str, value: Any) -> Any:
    number = parameters.scalar(name, value)
    if not is_traced(number) and number < 0:
        raise ValueError(f"{name} is {number:g}; it must not be negative")
    return number


@pytree
class PointProcess(_Process):
    """Density Π intensity(x_i) Π_{i<j} interaction(|x_i - x_j|), against a unit Poisson process.

    A sample is float32[capacity, dimensions], in no useful order, with rows of NaN last.

    Args:
        intensity: A number, or a function of one point.
        interaction: A function of one distance, with values from 0 to 1.
        reach: The distance from which the interaction is taken as 1.
        window: The sides of the box, which has a corner at 0.
        periodic: Whether the box wraps round.
        most_intensity: A bound on the intensity. A function needs one, and a tight one is quicker.
        capacity: The most points that a sample may have. More is an error, never a wrong sample.
            By default that happens less than once in 10¹⁵ steps. A traced intensity needs this or
            `most_intensity`, except in `sample_each`.

    Example:
        >>> import jaxcftp
        >>> model = jaxcftp.PointProcess(100, lambda r: (r / 0.05) ** 2, reach=0.05)
        >>> jaxcftp.sample(model, 0, 10).samples.shape
        (10, 256, 2)
    """

    intensity: Any
    interaction: Callable[[Array], Any]
    reach: Any
    window: Any = dataclasses.field(default=(1, 1), metadata=STATIC)
    _: dataclasses.KW_ONLY
    periodic: bool = dataclasses.field(default=False, metadata=STATIC)
    most_intensity: Any = None
    capacity: Any = dataclasses.field(default=None, metadata=STATIC)
    _default: Any = dataclasses.field(default=None, repr=False, metadata=STATIC)
    _places: Any = dataclasses.field(default=None, init=False, repr=False, metadata=STATIC)
    _stamp: Any = dataclasses.field(default=None, init=False, repr=False, metadata=STATIC)

    def _prepare(self) -> None:
        assign(self, interaction=as_function("interaction", self.interaction))
        super()._prepare()

    def _interaction(self) -> Callable[[Array], Any]:
        return self.interaction

    def _log_interactions(self, x: Array) -> Array:
        def log(distance: Array) -> Array:
            value = log_value("interaction", self.interaction(distance))
            return log_powers(jnp, jnp.ones(1), value)

        return _each_pattern(
            lambda x: pairs.sum_close(log, x, self.reach, self.window, self.periodic), x
        )


@pytree
class Strauss(_Process):
    """Density intensity^points × gamma^(pairs nearer than `reach`). A `gamma` of 0 is hard spheres.

    The other arguments, and the samples, are as for `PointProcess`.

    Example:
        >>> import jaxcftp
        >>> model = jaxcftp.Strauss(100, gamma=0.5, reach=0.05)
        >>> print(f"{jaxcftp.sample(model, 0, 4000, observe=model.count).samples.mean():.0f}")
        75

    Strauss (1975), Biometrika 62, 467–475.
    """

    intensity: Any
    gamma: Any
    reach: Any
    window: Any = dataclasses.field(default=(1, 1), metadata=STATIC)
    _: dataclasses.KW_ONLY
    periodic: bool = dataclasses.field(default=False, metadata=STATIC)
    most_intensity: Any = None
    capacity: Any = dataclasses.field(default=None, metadata=STATIC)
    _default: Any = dataclasses.field(default=None, repr=False, metadata=STATIC)
    _places: Any = dataclasses.field(default=None, init=False, repr=False, metadata=STATIC)
    _stamp: Any = dataclasses.field(default=None, init=False, repr=False, metadata=STATIC)

    def _prepare(self) -> None:
        gamma = _not_negative("gamma", self.gamma)
        if not is_traced(gamma) and gamma > 1:
            raise ValueError(
                f"gamma is {gamma:g}, but above 1 points attract without limit, and there is no "
                "such process; use a gamma from 0 to 1"
            )
        assign(self, gamma=gamma)
        super()._prepare()

    def _kernel_for(self, key: Any, trace: Tracing) -> Kernel:
        return super()._kernel_for(key, trace).requiring((self.gamma >= 0) & (self.gamma <= 1))

    def _bases(self) -> list[Any]:
        return [*super()._bases(), self.gamma]

    def _interaction(self) -> Callable[[Array], Any]:
        return Partial(_constant, self.gamma)

    def _log_interactions(self, x: Array) -> Array:
        return log_powers(jnp, self.close_pairs(x)[..., None], self.gamma)


def _constant(value: Array, _: Array) -> Array:
    return value

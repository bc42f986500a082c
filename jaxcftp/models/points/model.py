"""`PointProcess` and `Strauss`."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Collection
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxcftp.core.arguments import as_function, log_value, whole
from jaxcftp.core.declare import model
from jaxcftp.core.fields import (
    Converted,
    OptionalParameter,
    Parameter,
    derived,
    parameter,
    request,
    static,
    with_derived_fields,
)
from jaxcftp.core.kernel import Kernel
from jaxcftp.core.model import Built, Fields
from jaxcftp.core.numbers import namespace, real, scalar
from jaxcftp.core.pytree import bounded_jit, is_traced
from jaxcftp.core.result import samples_of
from jaxcftp.core.types import Numbers, NumbersLike
from jaxcftp.custom.model import UserCode
from jaxcftp.models.common.observables import log_powers
from jaxcftp.models.points import cells, pairs
from jaxcftp.models.points.kernel import MOST_PLACES, Points, places_for
from jaxcftp.tracing.fresh import Traced, Tracing
from jaxcftp.tracing.kernels import BuiltIn

Window: TypeAlias = Converted[NumbersLike, tuple[float, ...]]
_ADVICE = (
    "The packing is too dense to coalesce: each point whose fate is unknown leaves too many "
    "others unknown. Lower the intensity or the reach, or weaken the repulsion."
)
_PROBES = 4096  # distances or points at which a function is tried before any sampling
_LEAST_PLACES = 64
_ROUNDING = 1 + 1e-6  # by which a bound that is attained may seem to be passed


@with_derived_fields
class _Sized(UserCode):
    # The room for a step's proposals. It is None until some intensity is known.
    places: int | None = derived()


def _capacity(process: _Sized) -> int | None:
    given = process.requested("capacity")
    return process.places if given is None else given


class _Process(_Sized, BuiltIn):
    intensity: Any  # A number, or a function of a point.
    reach: Parameter
    window: Window
    periodic: bool
    most_intensity: OptionalParameter
    capacity: int | None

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
            middle = jnp.broadcast_to(np.array(self.window, np.float32) / 2, x.shape)
            inside = jnp.where(there[..., None], x, middle).reshape(-1, len(self.window))
            each = jax.vmap(lambda point: self.intensity(point))(inside)
            own = log_powers(jnp, there, each.reshape(there.shape))
        else:
            own = log_powers(jnp, self.count(x)[..., None], self.intensity)
        return own + self._log_interactions(x)

    def fugacities(self) -> list[Numbers]:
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

    def usual_forms(self) -> Fields:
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
        fields: Fields = {"window": window, "reach": reach, "periodic": bool(self.periodic)}
        fields |= {"intensity": intensity, "most_intensity": most}
        known = [x for x in (most, intensity) if isinstance(x, np.ndarray)]
        return fields | self._room(float(known[0]) * math.prod(window) if known else None)

    def _room(self, mean: float | None) -> Fields:
        """Room for a sample, and for this mean number of proposals. An edit of leaves only adds."""
        needed = max(0 if mean is None else places_for(mean), self.places or 0)
        if self.requested("capacity") is None:
            return {"places": needed or None}
        capacity = whole("capacity", self.requested("capacity"), 1, MOST_PLACES)
        places = max(needed, _LEAST_PLACES, 1 << (capacity - 1).bit_length())
        return {"capacity": capacity, "places": places}

    def carried_over(self, lost: Collection[str], arguments: Fields) -> Fields:
        """A traced intensity cannot size the arrays, so they keep the size that they had."""
        most = arguments["most_intensity"]
        if is_traced(most) or (most is None and is_traced(arguments["intensity"])):
            return {"places": self.places}
        return {}

    def build(self) -> Built:
        return Built(self._kernel, advice=_ADVICE)

    def traced_functions(self, trace: Tracing) -> list[Traced]:
        number = jax.ShapeDtypeStruct((), np.float32)
        interaction = Partial(functools.partial(_value, "interaction"), self._interaction(), 1.0)
        if not callable(self.intensity):
            return [trace(interaction, number)]
        point = jax.ShapeDtypeStruct((len(self.window),), np.float32)
        share = Partial(functools.partial(_value, "intensity"), self.intensity, self.most_intensity)
        return [trace(interaction, number), trace(share, point)]

    def _kernel(self, trace: Tracing) -> Kernel:
        interaction, *others = self.traced_functions(trace)
        thinning = others[0] if others else None
        self._probe(interaction, thinning)
        reach, window = self.reach, self.window
        rate: Any = self.most_intensity if thinning else self.intensity
        mean = rate * math.prod(window)
        xp = namespace(rate, reach, self.most_intensity)
        counts = cells.divisions(window, reach, mean)
        sizes = window, self.periodic, self.places, self.capacity
        kernel = Points(xp.asarray(mean), reach, counts, interaction, thinning, *sizes)
        valid = xp.isfinite(mean) & (mean >= 0) & (reach >= 0)
        if self.periodic:
            valid &= 2 * reach <= min(window)
        if self.most_intensity is not None:
            valid &= rate <= self.most_intensity
        return kernel.requiring(valid)

    def _probe(self, interaction: Traced, thinning: Traced | None) -> None:
        """Every value that a run meets is checked too, but a run may meet few."""
        if not is_traced(self.reach):
            distance = (np.asarray(self.reach) * np.arange(1, _PROBES) / _PROBES).astype(np.float32)
            if (wrong := _outside(interaction, distance)) is not None and self.reach:
                raise ValueError(
                    f"interaction is {wrong[1]:g} at distance {wrong[0]:g}, but it must be from 0 "
                    "to 1: only repulsion can be sampled"
                )
        points = np.random.default_rng(0).random((_PROBES, len(self.window))) * self.window
        if thinning and (wrong := _outside(thinning, points.astype(np.float32))) is not None:
            assert self.most_intensity is not None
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
    sides = np.atleast_1d(real("window", window))
    if sides.ndim != 1 or not sides.size or sides.min() <= 0:
        raise ValueError(
            f"window must be the box's sides, all positive, like (1, 1), not {window!r}"
        )
    return tuple(sides.tolist())


def _not_negative(name: str, value: object) -> Numbers:
    number = scalar(name, value)
    if not is_traced(number) and number < 0:
        raise ValueError(f"{name} is {number:g}; it must not be negative")
    return number


@model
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
    reach: Parameter = parameter()
    window: Window = static(default=(1, 1))
    _: dataclasses.KW_ONLY
    periodic: bool = static(default=False)
    most_intensity: OptionalParameter = parameter(default=None)
    capacity: int | None = request(default=None, reads_as=_capacity)

    def usual_forms(self) -> Fields:
        interaction = as_function("interaction", self.interaction)
        return super().usual_forms() | {"interaction": interaction}

    def _interaction(self) -> Callable[[Array], Any]:
        return self.interaction

    def _log_interactions(self, x: Array) -> Array:
        def log(distance: Array) -> Array:
            value = log_value("interaction", self.interaction(distance))
            return log_powers(jnp, jnp.ones(1), value)

        return _each_pattern(
            lambda x: pairs.sum_close(log, x, self.reach, self.window, self.periodic), x
        )


@model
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
    gamma: Parameter = parameter()
    reach: Parameter = parameter()
    window: Window = static(default=(1, 1))
    _: dataclasses.KW_ONLY
    periodic: bool = static(default=False)
    most_intensity: OptionalParameter = parameter(default=None)
    capacity: int | None = request(default=None, reads_as=_capacity)

    def usual_forms(self) -> Fields:
        gamma = _not_negative("gamma", self.gamma)
        if not is_traced(gamma) and gamma > 1:
            raise ValueError(
                f"gamma is {gamma:g}, but above 1 points attract without limit, and there is no "
                "such process; use a gamma from 0 to 1"
            )
        return super().usual_forms() | {"gamma": gamma}

    def _kernel(self, trace: Tracing) -> Kernel:
        return super()._kernel(trace).requiring((self.gamma >= 0) & (self.gamma <= 1))

    def fugacities(self) -> list[Numbers]:
        return [*super().fugacities(), self.gamma]

    def _interaction(self) -> Callable[[Array], Any]:
        return Partial(_constant, self.gamma)

    def _log_interactions(self, x: Array) -> Array:
        return log_powers(jnp, self.close_pairs(x)[..., None], self.gamma)


def _constant(value: Array, _: Array) -> Array:
    return value

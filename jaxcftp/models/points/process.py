"""The base class of `PointProcess` and `Strauss`.

It checks their arguments, computes their observables and builds their kernel. A subclass supplies
only the interaction.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Collection
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxcftp.core.arguments import as_function, log_value, whole
from jaxcftp.core.fields import (
    Converted,
    OptionalParameter,
    Parameter,
    derived,
    with_derived_fields,
)
from jaxcftp.core.kernel import Kernel
from jaxcftp.core.model import Built, Fields
from jaxcftp.core.numbers import namespace, scalar
from jaxcftp.core.pytree import bounded_jit, is_traced
from jaxcftp.core.result import samples_of
from jaxcftp.core.types import Numbers, NumbersLike
from jaxcftp.custom.model import UserCode
from jaxcftp.models.common.observables import log_powers
from jaxcftp.models.points import cells, limits, pairs, windows
from jaxcftp.models.points.kernel import MOST_PLACES, Points, places_for
from jaxcftp.models.points.polygons import is_inside
from jaxcftp.models.points.windows import Box, Window
from jaxcftp.tracing.fresh import Traced, Tracing
from jaxcftp.tracing.kernels import BuiltIn

WindowField: TypeAlias = Converted[object, Window]
_Function: TypeAlias = Callable[[Array], ArrayLike]
# A number, or a function of one point.
IntensityField: TypeAlias = Converted[NumbersLike | _Function, Numbers | _Function]
_ADVICE = (
    "The process is too dense to coalesce: each point whose birth is undecided leaves too many "
    "of its neighbours undecided. Lower the intensity or the reach, or weaken the repulsion."
)
_PROBES = 4096  # A user's function is tried at this many distances or points before any sampling.
_LEAST_PLACES = 64  # The least room for proposals, however small a capacity the user asks for.
_SLABS = 8  # `statistics` counts the points in this many slabs along each axis.
_ROUNDING = 1 + 1e-6  # A function that attains its bound may exceed it by this factor, by rounding.


@with_derived_fields
class _Sized(UserCode):
    # The room for a step's proposals. It is None until some intensity is known.
    places: int | None = derived()


def capacity_of(process: _Sized) -> int | None:
    """The capacity that the user asked for, or else as many rows as a step has places."""
    given = process.requested("capacity")
    return process.places if given is None else given


class Process(_Sized, BuiltIn):
    """A point process with an intensity and a repulsive interaction between pairs."""

    intensity: IntensityField
    reach: Parameter
    window: WindowField
    periodic: bool
    most_intensity: OptionalParameter
    capacity: int | None

    def __post_init__(self) -> None:
        super().__post_init__()
        if mistake := windows.mistaken_limits(self.window):
            warnings.warn(mistake, stacklevel=3)

    @property
    def _box(self) -> Box:
        return windows.box_of(self.window)

    def count(self, x: ArrayLike) -> Array:
        """Count the points of a pattern.

        Args:
            x: One pattern, [rows, dimensions], or a batch of them. Rows of NaN are not points.

        Returns:
            The number of points in each pattern, as int32.
        """
        return (~jnp.isnan(self._patterns(x)[..., 0])).sum(-1, dtype=np.int32)

    def close_pairs(self, x: ArrayLike, reach: ArrayLike | None = None) -> Array:
        """Count the pairs of points that are nearer than a given distance.

        Args:
            x: One pattern, [rows, dimensions], or a batch of them. Rows of NaN are not points.
            reach: The distance. By default it is the model's own reach.

        Returns:
            The number of such pairs in each pattern, as int32. In a periodic box, distances are
            measured the shorter way round.
        """
        reach = jnp.asarray(self.reach if reach is None else reach, np.float32)
        return _close_pairs(self._patterns(x), reach, self._box.sides, self.periodic)

    def log_weight(self, x: ArrayLike) -> Numbers:
        """Compute the unnormalised log density, with respect to a Poisson process of unit rate.

        Args:
            x: One pattern, [rows, dimensions], or a batch of them. Rows of NaN are not points, and
                the points are assumed to lie in the window.

        Returns:
            One number for each pattern. It is `-inf` if the pattern has a forbidden pair, or a
            point where the intensity is 0.
        """
        x = self._patterns(x)
        intensity = self.intensity
        if callable(intensity):
            there = ~jnp.isnan(x[..., 0])
            # Rows of NaN are replaced by the centre, so that the user's function never sees NaN.
            middle = jnp.broadcast_to(np.mean(self._box, axis=0).astype(np.float32), x.shape)
            inside = jnp.where(there[..., None], x, middle).reshape(-1, len(self._box.sides))
            each = jnp.asarray(jax.vmap(lambda point: intensity(point))(inside))
            own = log_powers(jnp, there, jnp.where(there, each.reshape(there.shape), 1))
        else:
            own = log_powers(jnp, self.count(x)[..., None], intensity)
        return own + self._log_interactions(x)

    def statistics(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """Compute the statistics by which `checks.compare` judges a sampler.

        Args:
            states: A batch of patterns, [samples, rows, dimensions].

        Returns:
            By name: the number of points, the number of close pairs at three distances, and the
            numbers of points in equal slabs along each axis of the window.
        """
        found = {"count": np.asarray(self.count(states))}
        multiples = {
            "close pairs": 1,
            "pairs within half the reach": 0.5,
            "pairs within twice the reach": 2,
        }
        for name, multiple in multiples.items():
            found[name] = np.asarray(self.close_pairs(states, multiple * self.reach))
        box = self._box
        slabs = np.floor((states - np.array(box.lows)) / box.sides * _SLABS)
        found["slabs"] = np.stack([(slabs == slab).sum(1) for slab in range(_SLABS)], axis=-1)
        return found

    def fugacities(self) -> list[Numbers]:
        """Return the intensity if it is a number, since it forbids every point when it is 0."""
        return [] if callable(self.intensity) else [self.intensity]

    def _interaction(self) -> _Function:
        """The interaction, as a function of one distance below the reach."""
        raise NotImplementedError

    def _log_interactions(self, x: Array) -> Numbers:
        """For each pattern, the sum over its pairs of the logarithm of the interaction."""
        raise NotImplementedError

    def _patterns(self, x: ArrayLike) -> Array:
        x = jnp.asarray(samples_of(x), np.float32)
        if x.ndim < 2 or x.shape[-1] != len(self._box.sides):
            raise ValueError(f"a pattern has shape (points, {len(self._box.sides)}), not {x.shape}")
        return x

    def usual_forms(self) -> Fields:
        """Check the arguments, and return them in the forms in which they are kept."""
        window, reach = windows.usual_window(self.window), not_negative("reach", self.reach)
        box = windows.box_of(window)
        if not isinstance(self.periodic, bool | np.bool_):
            raise TypeError(f"periodic must be True or False, not {self.periodic!r}")
        if self.periodic and windows.polygons_of(window):
            raise ValueError("a polygon cannot wrap round; use periodic=False, or a box")
        if self.periodic and not is_traced(reach) and 2 * reach > min(box.sides):
            raise ValueError(
                f"reach is {reach:g}, more than half the periodic box's side of "
                f"{min(box.sides):g}, so a pair could interact both ways round; use a larger "
                "window, or periodic=False"
            )
        most = self.most_intensity
        if most is not None:
            most = not_negative("most_intensity", most)
        if callable(self.intensity):
            intensity = as_function("intensity", self.intensity)
            if most is None:
                raise ValueError(
                    "an intensity that is a function needs a bound; give most_intensity"
                )
        else:
            intensity = not_negative("intensity", self.intensity)
            if most is not None and not is_traced(intensity, most) and intensity > most:
                raise ValueError(f"intensity is {intensity:g}, above most_intensity, {most:g}")
        fields: Fields = {"window": window, "reach": reach, "periodic": bool(self.periodic)}
        fields |= {"intensity": intensity, "most_intensity": most}
        known = [x for x in (most, intensity) if isinstance(x, np.ndarray)]
        return fields | self._room(float(known[0]) * box.volume if known else None)

    def _room(self, mean: float | None) -> Fields:
        """The `places` and `capacity` for this mean number of proposals, if it is known.

        Editing a leaf of the model can add places, but never removes any.
        """
        needed = max(0 if mean is None else places_for(mean), self.places or 0)
        if self.requested("capacity") is None:
            return {"places": needed or None}
        capacity = whole("capacity", self.requested("capacity"), 1, MOST_PLACES)
        places = max(needed, _LEAST_PLACES, 1 << (capacity - 1).bit_length())
        return {"capacity": capacity, "places": places}

    def carried_over(self, lost: Collection[str], arguments: Fields) -> Fields:
        """Keep the size of the arrays if `dataclasses.replace` brings in a traced intensity."""
        most = arguments["most_intensity"]
        if is_traced(most) or (most is None and is_traced(arguments["intensity"])):
            return {"places": self.places}
        return {}

    def build(self) -> Built:
        """Return a function that makes the kernel, since each job traces the functions afresh."""
        return Built(self._kernel, advice=_ADVICE)

    def saved_fields(self) -> Fields:
        """Return the values by which a saved run recognises this model, with polygons as edges."""
        fields = super().saved_fields()
        boundary = windows.boundary_of(fields["window"])
        return fields if boundary is None else fields | {"window": boundary}

    def traced_functions(self, trace: Tracing) -> list[Traced]:
        """Trace the interaction, and then the function that thins the proposals, if there is one.

        Proposals are uniform in a box. They are thinned if the intensity varies, or if the window
        is a polygon.
        """
        number = jax.ShapeDtypeStruct((), np.float32)
        interaction = Partial(
            functools.partial(_fraction_of_bound, "interaction"), self._interaction(), 1.0
        )
        share = None
        if callable(self.intensity):
            of_most = functools.partial(_fraction_of_bound, "intensity")
            share = Partial(of_most, self.intensity, self.most_intensity)
        if (boundary := windows.boundary_of(self.window)) is not None:
            share = Partial(_if_inside, boundary.astype(np.float32), share)
        if share is None:
            return [trace(interaction, number)]
        point = jax.ShapeDtypeStruct((len(self._box.sides),), np.float32)
        return [trace(interaction, number), trace(share, point)]

    def _kernel(self, trace: Tracing) -> Kernel:
        interaction, *others = self.traced_functions(trace)
        thinning = others[0] if others else None
        reach, box = self.reach, self._box
        rate = self.most_intensity if callable(self.intensity) else self.intensity
        assert rate is not None  # `usual_forms` requires a bound on a function.
        repulsion, kept = self._repulsion(interaction), self._share_kept(thinning)
        is_fine = limits.resolves_the_reach(box, rate, reach, 1 if repulsion is None else repulsion)
        if repulsion is not None and kept is not None and not is_traced(rate):
            limits.warn_if_too_dense(box, float(rate) * kept, float(reach), repulsion)

        mean = rate * box.volume
        xp = namespace(rate, reach, self.most_intensity)
        # Moving the points away from 0 rounds them again, which may bring two a little nearer.
        slack = 2 * float(box.spacings.max()) if any(box.lows) else 0
        counts = cells.divisions(box.sides, reach + slack, mean)
        sizes = box, self.periodic, self.places, self.capacity
        kernel = Points(xp.asarray(mean), reach, counts, interaction, thinning, *sizes)
        valid = xp.isfinite(mean) & (mean >= 0) & (reach >= 0) & is_fine
        if self.periodic:
            valid &= 2 * reach <= min(box.sides)
        if self.most_intensity is not None:
            valid &= rate <= self.most_intensity
        return kernel.requiring(valid)

    # The kernel checks each value of a user's function that it computes, but a short run computes
    # few. The next two methods therefore check many values in advance.

    def _repulsion(self, interaction: Traced) -> float | None:
        """The mean of 1 - interaction over a ball of the reach, or None if that is traced."""
        if is_traced(self.reach):
            return None
        shares = np.arange(1, _PROBES) / _PROBES
        distances = (np.asarray(self.reach) * shares).astype(np.float32)
        values = _probed(interaction, distances)
        if values is None or not self.reach:
            return None if values is None else 0.0
        if (wrong := _first_outside(values)) is not None:
            raise ValueError(
                f"interaction is {values[wrong]:g} at distance {distances[wrong]:g}, but it must "
                "be from 0 to 1: only repulsion can be sampled"
            )
        return float(np.average(1 - values, weights=shares ** (len(self._box.sides) - 1)))

    def _share_kept(self, thinning: Traced | None) -> float | None:
        """The mean intensity in the window, as a share of its bound, or None if that is traced."""
        if thinning is None or not callable(self.intensity):
            return 1.0
        box = self._box
        uniform = np.random.default_rng(0).random((_PROBES, len(box.sides)))
        points = (box.lows + uniform * box.sides).astype(np.float32)
        values = _probed(thinning, points)
        if values is not None and (wrong := _first_outside(values)) is not None:
            assert self.most_intensity is not None
            raise ValueError(
                f"intensity is {values[wrong] * self.most_intensity:g} at "
                f"{points[wrong].round(4).tolist()}, but it must be from 0 to most_intensity, "
                f"{self.most_intensity:g}; correct the function, or raise most_intensity"
            )
        return None if values is None else float(values.mean())


def _if_inside(boundary: Array, share: Callable[[Array], Array] | None, point: Array) -> Array:
    return jnp.where(is_inside(boundary, point), share(point) if share else 1, np.float32(0))


def _fraction_of_bound(name: str, function: _Function, bound: ArrayLike, x: Array) -> Array:
    """`function(x) / bound`, where a result that only rounding has put above 1 becomes 1."""
    value = log_value(name, function(x))
    share = jnp.where(value == 0, 0, value / bound).astype(np.float32)
    return jnp.where((share > 1) & (share < _ROUNDING), 1, share)


def _probed(function: Traced, xs: np.ndarray) -> np.ndarray | None:
    """The function's value at each of `xs`, or None if those values are traced."""
    if is_traced(function) or is_traced(values := _at_each(function, xs)):
        return None
    return np.asarray(values)


def _first_outside(shares: np.ndarray) -> int | None:
    """The index of the first value that is not from 0 to 1, if there is one."""
    wrong = np.flatnonzero(~((shares >= 0) & (shares <= 1)))
    return int(wrong[0]) if len(wrong) else None


@bounded_jit
def _at_each(function: Traced, xs: Array) -> Array:
    return jax.vmap(function)(xs)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _close_pairs(x: Array, reach: Array, window: tuple[float, ...], periodic: bool) -> Array:
    def one(x: Array) -> Array:
        return pairs.count_close(x, reach, window, periodic)

    return each_pattern(one, x)


def each_pattern(function: Callable[[Array], Array], x: Array) -> Array:
    """Apply a function that gives one number for a pattern to one pattern or to a batch."""
    if x.ndim == 2:
        return function(x)
    return lax.map(function, x.reshape(-1, *x.shape[-2:])).reshape(x.shape[:-2])


def not_negative(name: str, value: object) -> Numbers:
    number = scalar(name, value)
    if not is_traced(number) and number < 0:
        raise ValueError(f"{name} is {number:g}; it must not be negative")
    return number

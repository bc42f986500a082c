"""`PointProcess` and `Strauss`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcftp.core.arguments import as_function, log_value
from jaxcftp.core.declare import model
from jaxcftp.core.fields import OptionalParameter, Parameter, parameter, request, static
from jaxcftp.core.kernel import Kernel
from jaxcftp.core.model import Fields
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import Numbers
from jaxcftp.models.common.observables import log_powers
from jaxcftp.models.points import pairs
from jaxcftp.models.points.process import (
    Process,
    WindowField,
    capacity_of,
    each_pattern,
    not_negative,
)
from jaxcftp.tracing.fresh import Tracing


@model
class PointProcess(Process):
    """Density Π intensity(x_i) Π_{i<j} interaction(|x_i - x_j|), against a unit Poisson process.

    A sample is float32[capacity, dimensions], in no useful order, with rows of NaN last.

    Args:
        intensity: A number, or a function of one point. It is the rate of points per unit of volume
            before they repel, so the mean density is lower.
        interaction: A function of one distance, with values from 0 to 1.
        reach: The distance from which the interaction is taken as 1.
        window: The limits of a box, like ((1, 3), (0, 1)); the sides of a box with a corner at 0,
            like (2, 1); or a `Polygon`, or any polygon with a `__geo_interface__`.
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
    window: WindowField = static(default=(1, 1))
    _: dataclasses.KW_ONLY
    periodic: bool = static(default=False)
    most_intensity: OptionalParameter = parameter(default=None)
    capacity: int | None = request(default=None, reads_as=capacity_of)

    def usual_forms(self) -> Fields:
        interaction = as_function("interaction", self.interaction)
        return super().usual_forms() | {"interaction": interaction}

    def _interaction(self) -> Callable[[Array], Any]:
        return self.interaction

    def _log_interactions(self, x: Array) -> Array:
        def log(distance: Array) -> Array:
            value = log_value("interaction", self.interaction(distance))
            return log_powers(jnp, jnp.ones(1), value)

        return each_pattern(
            lambda x: pairs.sum_close(log, x, self.reach, self._box.sides, self.periodic), x
        )


@model
class Strauss(Process):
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
    window: WindowField = static(default=(1, 1))
    _: dataclasses.KW_ONLY
    periodic: bool = static(default=False)
    most_intensity: OptionalParameter = parameter(default=None)
    capacity: int | None = request(default=None, reads_as=capacity_of)

    def usual_forms(self) -> Fields:
        gamma = not_negative("gamma", self.gamma)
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

"""The public point processes, `PointProcess` and `Strauss`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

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
    IntensityField,
    Process,
    WindowField,
    capacity_of,
    each_pattern,
    not_negative,
)
from jaxcftp.tracing.fresh import Tracing


@model
class PointProcess(Process):
    r"""A point process in which pairs of points repel, by a function of their distance.

    With respect to a Poisson process of unit rate in the window, its density is

    .. math::

        f(x) \propto \prod_i \lambda(x_i) \prod_{i<j} \phi(\lVert x_i - x_j \rVert),

    where :math:`\lambda` is the intensity and :math:`\phi` is the interaction.

    A sample is float32[capacity, dimensions]. It has one row for each point, in no useful order,
    and the remaining rows are NaN.

    The method is dominated coupling from the past. A Poisson process proposes points, and repulsion
    can only reject them. The sampler tracks which proposals are surely present, which are surely
    absent and which depend on the starting state. Once none depends on it, the pattern is an exact
    sample. A dense, strongly repelling process does not get there in any useful time.

    Args:
        intensity: The rate at which points are proposed, per unit of volume, as a number or as a
            function of one point. Repulsion rejects some, so the mean density is lower.
        interaction: A function of one distance, with values from 0 (forbidden) to 1 (no effect).
        reach: The distance at and beyond which the interaction is taken to be 1.
        window: The region that holds the points. Give the limits of a box, like `((1, 3), (0, 1))`;
            the sides of a box with a corner at the origin, like `(2, 1)`; a `Polygon`; or any
            polygon with a `__geo_interface__`. The default is the unit square.
        periodic: Whether the box wraps round, as a torus. The reach must then be at most half of
            its shortest side.
        most_intensity: An upper bound on the intensity. It is required if the intensity is a
            function, and a tight bound is quicker.
        capacity: The number of rows in a sample. A pattern with more points is an error, and is
            never truncated. By default there is so much room that this happens less than once in
            10¹⁵ steps. A traced intensity needs `capacity` or `most_intensity`, except in
            `sample_each`.

    Raises:
        ValueError: If a parameter is negative, the intensity exceeds `most_intensity` or lacks that
            bound, or the window is malformed, too large, or cannot be periodic. Sampling also
            raises it if the interaction is not from 0 to 1, or if float32 coordinates are too
            coarse for the window and the reach.
        TypeError: If `interaction` is not a function, or the window is traced.

    Example:
        >>> import jaxcftp
        >>> model = jaxcftp.PointProcess(100, lambda r: (r / 0.05) ** 2, reach=0.05)
        >>> jaxcftp.sample(model, 0, 10).samples.shape
        (10, 256, 2)

    References:
        Kendall and Møller (2000), Advances in Applied Probability 32, 844–865.
    """

    intensity: IntensityField
    interaction: Callable[[Array], ArrayLike]
    reach: Parameter = parameter()
    window: WindowField = static(default=(1, 1))
    _: dataclasses.KW_ONLY
    periodic: bool = static(default=False)
    most_intensity: OptionalParameter = parameter(default=None)
    capacity: int | None = request(default=None, reads_as=capacity_of)

    def usual_forms(self) -> Fields:
        """Check the arguments, and return them in the forms in which they are kept."""
        interaction = as_function("interaction", self.interaction)
        return super().usual_forms() | {"interaction": interaction}

    def _interaction(self) -> Callable[[Array], ArrayLike]:
        return self.interaction

    def _log_interactions(self, x: Array) -> Numbers:
        def log(distance: Array) -> Numbers:
            value = log_value("interaction", self.interaction(distance))
            return log_powers(jnp, jnp.ones(1), value)

        return each_pattern(
            lambda x: pairs.sum_close(log, x, self.reach, self._box.sides, self.periodic), x
        )


@model
class Strauss(Process):
    r"""The Strauss process, in which each close pair of points multiplies the density by `gamma`.

    With respect to a Poisson process of unit rate in the window, its density is

    .. math::

        f(x) \propto \gamma^{s(x)} \prod_i \lambda(x_i),

    where :math:`\lambda` is the intensity and :math:`s(x)` is the number of pairs that are nearer
    than `reach`.

    A sample is float32[capacity, dimensions]. It has one row for each point, in no useful order,
    and the remaining rows are NaN.

    The method is dominated coupling from the past, which is exact but fails to coalesce if the
    process is too dense. In the plane, that begins where :math:`\lambda (1 - \gamma) \pi r^2` is
    about 3, for a reach of :math:`r`.

    Args:
        intensity: The rate at which points are proposed, per unit of volume, as a number or as a
            function of one point. Repulsion rejects some, so the mean density is lower.
        gamma: The weight of a close pair, from 0 to 1. A value of 0 gives hard spheres whose
            diameter is `reach`, and 1 gives a Poisson process.
        reach: The distance below which a pair is close.
        window: The region that holds the points. Give the limits of a box, like `((1, 3), (0, 1))`;
            the sides of a box with a corner at the origin, like `(2, 1)`; a `Polygon`; or any
            polygon with a `__geo_interface__`. The default is the unit square.
        periodic: Whether the box wraps round, as a torus. The reach must then be at most half of
            its shortest side.
        most_intensity: An upper bound on the intensity. It is required if the intensity is a
            function, and a tight bound is quicker.
        capacity: The number of rows in a sample. A pattern with more points is an error, and is
            never truncated. By default there is so much room that this happens less than once in
            10¹⁵ steps. A traced intensity needs `capacity` or `most_intensity`, except in
            `sample_each`.

    Raises:
        ValueError: If `gamma` is above 1, a parameter is negative, the intensity exceeds
            `most_intensity` or lacks that bound, or the window is malformed, too large, or cannot
            be periodic. Sampling also raises it if float32 coordinates are too coarse for the
            window and the reach.
        TypeError: If the window is traced.

    Example:
        Of about 100 proposed points, repulsion leaves about 75.

        >>> import jaxcftp
        >>> model = jaxcftp.Strauss(100, gamma=0.5, reach=0.05)
        >>> print(f"{jaxcftp.sample(model, 0, 4000, observe=model.count).samples.mean():.0f}")
        75

    References:
        Strauss (1975), Biometrika 62, 467–475.

        Kendall and Møller (2000), Advances in Applied Probability 32, 844–865.
    """

    intensity: IntensityField
    gamma: Parameter = parameter()
    reach: Parameter = parameter()
    window: WindowField = static(default=(1, 1))
    _: dataclasses.KW_ONLY
    periodic: bool = static(default=False)
    most_intensity: OptionalParameter = parameter(default=None)
    capacity: int | None = request(default=None, reads_as=capacity_of)

    def usual_forms(self) -> Fields:
        """Check the arguments, and return them in the forms in which they are kept."""
        gamma = not_negative("gamma", self.gamma)
        if not is_traced(gamma) and gamma > 1:
            raise ValueError(
                f"gamma is {gamma:g}, but above 1 the points attract and the density cannot be "
                "normalised; use a gamma from 0 to 1"
            )
        return super().usual_forms() | {"gamma": gamma}

    def _kernel(self, trace: Tracing) -> Kernel:
        return super()._kernel(trace).requiring((self.gamma >= 0) & (self.gamma <= 1))

    def fugacities(self) -> list[Numbers]:
        """Return `gamma` and any constant intensity, which forbid some patterns when they are 0."""
        return [*super().fugacities(), self.gamma]

    def _interaction(self) -> Callable[[Array], ArrayLike]:
        return Partial(_constant, self.gamma)

    def _log_interactions(self, x: Array) -> Numbers:
        return log_powers(jnp, self.close_pairs(x)[..., None], self.gamma)


def _constant(value: Array, _: Array) -> Array:
    return value

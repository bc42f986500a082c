"""A draw from outside the key would be frozen by tracing, so it must be refused."""

import random
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcftp
from jaxcftp import mcmc

GENERATOR = np.random.default_rng(0)
SETTINGS = {"generators": [np.random.default_rng(1)]}
MODULE = types.ModuleType("settings")
MODULE.generator = np.random.default_rng(2)


def walk(extra):
    return lambda n, key: jnp.clip(n + extra() - jax.random.randint(key, (), 0, 4), 0, 5)


class Arrivals:
    def __init__(self):
        self.generator = np.random.RandomState(0)

    def draw(self):
        return self.generator.randint(3)


DRAWS = {
    "numpy": lambda: np.random.poisson(2),
    "python": lambda: random.randrange(3),
    "a global generator": lambda: GENERATOR.integers(3),
    "an array": lambda: jnp.sum(GENERATOR.integers(2, size=3)),
    "an attribute": Arrivals().draw,
    "a dictionary": lambda: SETTINGS["generators"][0].integers(3),
    "a module": lambda: MODULE.generator.integers(3),
    "a new generator": lambda: np.random.default_rng().integers(2**30),
}
USES = {
    "Bounded": lambda step: jaxcftp.sample(jaxcftp.Bounded(step, 0, 5), 0, 8),
    "Monotone": lambda step: jaxcftp.sample(jaxcftp.Monotone(step, 0, 5, check=False), 0, 8),
    "Exhaustive": lambda step: jaxcftp.sample_one(jaxcftp.Exhaustive(step, range(6)), 0),
    "forwards": lambda step: mcmc.run(step, np.zeros(2, np.int32), 0, 3),
}


@pytest.fixture(autouse=True)
def seeded():
    np.random.seed(0)
    random.seed(0)


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("draw", DRAWS)
def test_a_draw_from_another_generator_is_refused(draw, use):
    with pytest.raises(ValueError, match="different results with the same key"):
        USES[use](walk(DRAWS[draw]))


def test_a_draw_that_seldom_matters_gives_a_warning():
    with pytest.raises(RuntimeWarning, match="used each time"):
        USES["Bounded"](walk(lambda: 1 + (np.random.random() < 1e-9)))


def after_seeding():
    np.random.seed(3)
    return np.random.randint(1, 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "constant", [after_seeding, lambda: int(np.random.default_rng(0).integers(1, 3))]
)
def test_a_step_that_seeds_its_own_generator_is_pure(constant):
    value = constant()
    np.random.seed(0)
    seeded, plain = (USES["Monotone"](walk(x)).samples for x in (constant, lambda: value))
    np.testing.assert_array_equal(seeded, plain)

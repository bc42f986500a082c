"""Compiled code is never reused for another law, and is reused for the same one."""

import argparse
import dataclasses
import functools
import types

import jax
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxcftp
from jaxcftp.core.pytree import capture, pin
from tests.core.test_driver import biased
from tests.truth import ALPHA, p_value


def structure(thing):
    return jax.tree.structure(capture(thing))


def is_law(samples, p):
    return p_value(samples, range(4), (p / (1 - p)) ** np.arange(4)) > ALPHA


def test_a_changed_outer_variable_is_not_sampled_stale():
    def step(scale, n, key):
        return biased(scale * p, n, key)

    model = jaxcftp.Monotone(Partial(step, 1.0), 0, 3)
    for p in (0.5, 0.75):
        assert is_law(jaxcftp.sample(model, 0, 2000).samples, p)


def test_nor_is_one_that_jax_has_traced_inside_a_scan():
    def move(n, key):
        return biased(p, n, key), None

    for p in (0.5, 0.75):
        model = jaxcftp.Monotone(
            lambda n, key: jax.lax.scan(move, n, jax.random.split(key))[0], 0, 3, check=False
        )
        assert is_law(jaxcftp.sample(model, 0, 2000).samples, p)


def test_a_stream_keeps_the_values_that_it_began_with():
    def step(n, key):
        return biased(p, n, key)

    p = 0.5
    model = jaxcftp.Monotone(step, 0, 3, check=False)
    whole = jaxcftp.sample(model, 0, 2000).samples
    parts = jaxcftp.stream(model, 0, 2000, schedule=[1, 4096])  # so far back, scouts go first
    p = 0.75
    np.testing.assert_array_equal(np.concatenate([x.samples for x in parts]), whole)


@pytest.mark.parametrize(
    "make",
    [
        float,
        np.array,
        jax.numpy.array,
        lambda x: {"rates": [x]},
        lambda x: types.SimpleNamespace(x=x),
        lambda x: jaxcftp.Ising(jaxcftp.grid(2), x),
        lambda x: jaxcftp.Ising(jaxcftp.grid(2), x).energy,
        lambda x: lambda: x,
    ],
)
@pytest.mark.parametrize("wrap", [lambda f: f, Partial, functools.partial, lambda f: lambda: f()])
def test_a_variable_that_is_bound_anew(make, wrap):
    outer = make(0.1)
    function = wrap(lambda: outer)
    before = structure(function)
    assert structure(function) == before
    outer = make(0.2)
    assert structure(function) != before


def test_a_change_in_place():
    class Base:
        p = 0.1

    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Model(Base):
        top: int

        def advance(self):
            return self.p, rates["up"][0], settings.p, table[0], args.inner.p[0]

    rates, settings, table = {"up": [0.1]}, types.ModuleType("settings"), np.zeros(2)
    args = argparse.Namespace(inner=types.SimpleNamespace(p=[0.1]))
    seen = [structure(Model(3))]
    assert structure(Model(4)) == seen[0]
    for change in (
        lambda: setattr(Base, "p", 0.2),
        lambda: rates["up"].insert(0, 0.2),
        lambda: setattr(settings, "p", 0.2),
        lambda: table.fill(1),
        lambda: args.inner.p.clear(),
    ):
        change()
        assert structure(Model(3)) not in seen
        seen.append(structure(Model(3)))


def test_what_a_function_changes_itself_is_no_change():
    def step():
        nonlocal count
        count += 1
        log.append(count)
        calls["step"] += 1
        tally.n += 1

    count, log, calls, tally = 0, [], {"step": 0}, types.SimpleNamespace(n=0)
    before = structure(step)
    step()
    assert structure(step) == before


def test_a_step_that_counts_its_own_traces_still_runs():
    class Step:
        traces = 0

        def __call__(self, n, key):
            self.traces += 1
            return biased(0.5, n, key)

    assert is_law(jaxcftp.sample(jaxcftp.Monotone(Step(), 0, 3), 0, 2000).samples, 0.5)


def test_caches_are_kept_while_nothing_changes(monkeypatch):
    def even(n):
        return n == 0 or odd(n - 1)

    def odd(n):
        return n != 0 and even(n - 1)

    monkeypatch.setattr(jax, "clear_caches", lambda: pytest.fail("cleared"))
    assert jax.tree.structure(pin(capture([even, odd]))) != jax.tree.structure(
        pin(capture([odd, even]))
    )

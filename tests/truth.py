"""Independent truths: enumeration, a chi-square test and plain CFTP, sharing no library code."""

import itertools
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

ALPHA = 1e-6


def p_value(samples, states, weights):
    """Chi-square of samples against a law. Rare states are pooled; an impossible one gives 0."""
    samples, states = (np.asarray(x).reshape(len(x), -1).astype(np.int64) for x in (samples, states))
    counts = Counter(row.tobytes() for row in samples)
    observed = np.array([counts[row.tobytes()] for row in states])
    expected = len(samples) * np.asarray(weights, float) / np.sum(weights)
    if observed[expected > 0].sum() != len(samples):
        return 0.0
    order = np.argsort(expected)
    pooled = max(np.sum(expected < 10), np.searchsorted(np.cumsum(expected[order]), 10) + 1)
    cells = [np.append(x[order[pooled:]], x[order[:pooled]].sum()) for x in (observed, expected)]
    assert len(cells[0]) > 1, "too few samples for this law: the test could not fail"
    return stats.chisquare(*cells).pvalue


def all_states(values, count):
    return np.array(list(itertools.product(values, repeat=count)))


def ising_law(edges, count, beta=1.0, field=0.0, weights=1.0, values=(-1, 1), clamp=None):
    states, edges = all_states(values, count), np.reshape(edges, (-1, 2)).astype(int)
    for vertex, value in (clamp or {}).items():
        states = states[states[:, vertex] == value]
    pairs = states[:, edges[:, 0]] * states[:, edges[:, 1]]
    logs = beta * ((pairs * weights).sum(1) + (states * np.ravel(field)).sum(1))
    return states, np.exp(logs - logs.max())


def plain_cftp(model, key, index):
    """Sample `index` by the documented key derivation, in a Python loop."""
    key, horizon = jax.random.fold_in(key, index), 1
    advance = _advance(model)
    while True:
        bounds = model.initial()
        for t in range(horizon, 0, -1):
            bounds = advance(bounds, jax.random.fold_in(key, t))
        if model.met(bounds):
            return model.value(bounds, jax.random.fold_in(key, 0))
        horizon *= 2


def _advance(model, compiled={}):  # noqa: B006
    return compiled.setdefault(id(model), (model, jax.jit(lambda *x: model.advance(*x))))[1]


def urn(n, key):
    return jnp.clip(n + jax.random.rademacher(key, (), jnp.int32), 0, 3)


def words(key, count):
    """The two random words that tuned kernels draw for counters 0 … count - 1, by JAX's Threefry."""
    from jax.extend.random import threefry_2x32

    counters = np.concatenate([np.zeros(count, np.uint32), np.arange(count, dtype=np.uint32)])
    return np.asarray(threefry_2x32(jax.random.key_data(key), counters)).reshape(2, count)

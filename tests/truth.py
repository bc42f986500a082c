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
    samples, states = (np.reshape(x, (len(x), -1)).astype("i2", "C") for x in (samples, states))
    counts = Counter(samples.view(f"V{samples[0].nbytes}").ravel().tolist())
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


def eigenvector(matrix):
    values, vectors = np.linalg.eig(np.transpose(matrix))
    law = vectors[:, np.argmin(abs(values - 1))].real
    return np.maximum(law / law.sum(), 0).round(14)


def plain_cftp(model, key, n):
    """The first `n` samples by the documented key derivation, in a Python loop."""
    fold_in, initial = jax.random.fold_in, jax.jit(lambda: model.initial())
    advance = jax.jit(lambda bounds, key, t: model.advance(bounds, fold_in(key, t)))
    read = jax.jit(lambda bounds, key: (model.met(bounds), model.value(bounds, fold_in(key, 0))))

    def sample(key, horizon=1):
        bounds = initial()
        for t in range(horizon, 0, -1):
            bounds = advance(bounds, key, t)
        met, value = read(bounds, key)
        return value if met else sample(key, 2 * horizon)

    return np.stack([sample(fold_in(key, i)) for i in range(n)])


def urn(n, key):
    up = jax.random.bernoulli(key, np.float32(0.5))
    return jnp.clip(n + jnp.where(up, jnp.int32(1), jnp.int32(-1)), 0, 3)


def words(key, count, stream=0):
    """The two random words that kernels draw for counters 0 … count - 1, by JAX's Threefry."""
    from jax.extend.random import threefry_2x32

    size = max(4096, 1 << int(count).bit_length())  # so that few sizes are compiled
    counters = np.array([np.full(size, stream), np.arange(size)], np.uint32).ravel()
    return np.asarray(threefry_2x32(jax.random.key_data(key), counters)).reshape(2, size)[:, :count]

"""Chains from textbooks and papers, written as their authors would. Each is (step, bottom, top)."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random

from jaxcftp import mcmc


def ehrenfest(n=12):
    def step(x, key):
        a, b = random.split(key)
        return x - (random.uniform(a) < x / n) + random.bernoulli(b)

    return step, 0, n


def many_servers(servers=3, room=15):
    def step(n, key):
        u = random.uniform(key) * (2.5 + servers)
        arrives = (u < 2.5) & (n < room)
        leaves = (u >= 2.5) & (u < 2.5 + jnp.minimum(n, servers))
        return n + arrives - leaves

    return step, 0, room


def inventory(reorder=3, full=10):
    def step(stock, key):
        stock = lax.cond(stock <= reorder, lambda: full, lambda: stock)
        return stock - jnp.minimum(stock, random.poisson(key, 2.0))

    return step, 0, full


def parallel_counters(n=3):
    def step(x, key):
        return jnp.where(
            random.bernoulli(key, 0.45, x.shape), jnp.where(x < 3, x + 1, x), x - (x > 0)
        )

    return step, np.zeros(n, np.uint8), np.full(n, 3, np.uint8)


def tandem_by_switch(room=4):
    def arrive(x):
        return lax.cond(x[0] < room, lambda: x.at[0].add(1), lambda: x)

    def pass_on(x):
        return lax.cond((x[0] > 0) & (x[1] < room), lambda: x.at[0].add(-1).at[1].add(1), lambda: x)

    def leave(x):
        return x.at[1].set(jnp.maximum(x[1] - 1, 0))

    def step(x, key):
        return lax.switch(
            random.choice(key, 3, p=jnp.array([0.3, 0.35, 0.35])), [arrive, pass_on, leave], x
        )

    return step, np.zeros(2, np.int32), np.full(2, room, np.int32)


def network_by_table(room=3):
    """Arrivals, a fork, a join and a negative customer, as in Bušić, Gaujal and Pin (2012)."""
    moves = jnp.array(
        [[1, 0, 0], [-1, 1, 1], [0, -1, -1], [0, -1, 0], [0, 0, -1], [-1, 0, -1], [-1, 0, 0]]
    )

    def step(x, key):
        y = x + moves[random.randint(key, (), 0, len(moves))]
        return jnp.where(jnp.all((y >= 0) & (y <= room)), y, x)

    return step, np.zeros(3, np.int32), np.full(3, room, np.int32)


def shortest_queue(room=4):
    def step(x, key):
        a, b = random.split(key)
        joined = jnp.minimum(x.at[jnp.argmin(x)].add(1), room)
        served = jnp.maximum(x - jax.nn.one_hot(random.randint(b, (), 0, 3), 3, dtype=x.dtype), 0)
        return jnp.where(random.bernoulli(a, 0.4), joined, served)

    return step, np.zeros(3, np.int32), np.full(3, room, np.int32)


def loss_network():
    """Calls on three routes share two links (Kelly, 1991)."""
    uses, capacity = jnp.array([[1, 0, 1], [0, 1, 1]]), jnp.array([4, 3])

    def step(n, key):
        a, b, c = random.split(key, 3)
        route = random.randint(a, (), 0, 3)
        fits = jnp.all(uses @ n.at[route].add(1) <= capacity)
        ends = random.randint(c, (), 0, 4) < n[route]
        return n.at[route].add(
            jnp.where(random.bernoulli(b, 0.3), fits.astype(int), -ends.astype(int))
        )

    return step, np.zeros(3, np.int32), np.array([4, 3, 3], np.int32)


def exclusion(n=6):
    """The totally asymmetric exclusion process, with open ends."""

    def step(x, key):
        i = random.randint(key, (), -1, n)
        hops = x[i] & ~x[i + 1]
        inside = x.at[i].set(x[i] & ~hops).at[i + 1].set(x[i + 1] | hops)
        return jnp.where(
            i < 0, x.at[0].set(True), jnp.where(i == n - 1, x.at[-1].set(False), inside)
        )

    return step, np.zeros(n, bool), np.ones(n, bool)


def epidemic(n=6):
    """Susceptible, infected and susceptible again, on a ring with outside infection."""
    contacts = np.roll(np.eye(n, dtype=np.float32), 1, 0) + np.roll(
        np.eye(n, dtype=np.float32), -1, 0
    )

    def step(ill, key):
        risk = 1 - 0.95 * 0.8 ** (contacts @ ill)
        return random.bernoulli(key, jnp.where(ill, 0.5, risk))

    return step, np.zeros(n, bool), np.ones(n, bool)


def potts(draw="categorical", n=4, q=3):
    def step(x, key):
        def visit(i, x):
            near = jnp.array([x[i - 1], x[(i + 1) % n]])
            logits, own = -0.6 * jax.nn.one_hot(near, q).sum(0), random.fold_in(key, i)
            if draw == "categorical":
                return x.at[i].set(random.categorical(own, logits))
            return x.at[i].set(random.choice(own, q, p=jax.nn.softmax(logits)))

        return lax.fori_loop(0, n, visit, x)

    return step, np.zeros(n, np.int32), np.full(n, q - 1, np.int32)


def weather(n=7):
    matrix = jnp.asarray(np.random.default_rng(0).dirichlet(np.ones(n) / 2, n))
    return lambda x, key: random.choice(key, n, p=matrix[x]), 0, n - 1


def wright_fisher(n=8):
    def step(count, key):
        share = count / n
        fitter = share * 1.2 / (share * 1.2 + 1 - share)
        return random.bernoulli(key, 0.1 + 0.75 * fitter, (n,)).sum()

    return step, 0, n


def boltzmann_machine(visible=4, hidden=3):
    weights = 0.6 * np.random.default_rng(0).normal(size=(visible, hidden)).astype(np.float32)

    def step(state, key):
        a, b = random.split(key)
        h = random.bernoulli(a, jax.nn.sigmoid(state["v"] @ weights))
        return {"h": h, "v": random.bernoulli(b, jax.nn.sigmoid(weights @ h - 0.2))}

    shapes = {"h": hidden, "v": visible}
    return step, *({name: np.full(n, x) for name, n in shapes.items()} for x in (False, True))


def noisy_life(side=3):
    kernel = np.ones((3, 3), np.float32) - np.pad([[1]], 1).astype(np.float32)

    def step(x, key):
        near = jax.scipy.signal.convolve2d(jnp.pad(x, 1).astype(np.float32), kernel, "valid")
        alive = (near == 3) | (x & (near == 2))
        u = random.uniform(key, x.shape)
        return jnp.where(u < 0.85, u < 0.3, alive)

    return step, np.zeros((side, side), bool), np.ones((side, side), bool)


def glass(n):
    rng = np.random.default_rng(0)
    couplings = jnp.asarray(np.triu(rng.normal(size=(n, n)), 1) * 3 / n, np.float32)
    field = rng.normal(size=n).astype(np.float32)
    return lambda x: x @ couplings @ x + jnp.sum(field * x)


def metropolis(n=6):
    log_target = glass(n)

    def step(x, key):
        a, b, c = random.split(key, 3)
        i = random.randint(a, (), 0, n)
        y = x.at[i].set(jnp.where(random.bernoulli(c), 1, 0))
        return jnp.where(jnp.log(random.uniform(b)) < log_target(y) - log_target(x), y, x)

    return step, np.zeros(n, np.int32), np.ones(n, np.int32)


def regression(n=6):
    """Which of some known signals are in the data, by Gibbs on the residual sum of squares."""
    rng = np.random.default_rng(0)
    signals = jnp.asarray(rng.normal(size=(8 * n, n)) / (8 * n) ** 0.5, np.float32)
    data = signals[:, ::2].sum(1) + jnp.asarray(rng.normal(size=8 * n), np.float32)

    def log_target(included):
        return -jnp.sum((data - signals @ included) ** 2) / 2 - 0.5 * included.sum()

    def step(included, key):
        def visit(x, row):
            j, u = row
            odds = log_target(x.at[j].set(1)) - log_target(x.at[j].set(0))
            return x.at[j].set((u < jax.nn.sigmoid(odds)).astype(x.dtype)), None

        return lax.scan(visit, included, (jnp.arange(n), random.uniform(key, (n,))))[0]

    return step, np.zeros(n, np.int32), np.ones(n, np.int32)


def gibbs(scan="random", n=4, values=(0, 1), blocks=None):
    parts = [mcmc.conditional(glass(n), block, values) for block in blocks or range(n)]
    return mcmc.gibbs(parts, scan=scan), *(
        np.full(n, x, np.int32) for x in (min(values), max(values))
    )


def walk_on_a_table():
    logs = jnp.log(jnp.array([1.0, 3, 2, 6, 1, 2]))

    def log_target(x):
        return jnp.where((x >= 0) & (x < 6), logs[x], -jnp.inf)

    return mcmc.random_walk(log_target, 2), 0, 5


def ranks():
    """The three best scores so far, of which one is forgotten at each step."""

    def step(x, key):
        a, b = random.split(key)
        return jnp.sort(x.at[random.randint(a, (), 0, 3)].set(random.randint(b, (), 0, 4)))

    return step, np.zeros(3, np.int32), np.full(3, 3, np.int32)


SMALL = {
    "Ehrenfest": ehrenfest,
    "many servers": many_servers,
    "inventory": inventory,
    "parallel counters": parallel_counters,
    "tandem by switch": tandem_by_switch,
    "network by table": network_by_table,
    "shortest queue": shortest_queue,
    "loss network": loss_network,
    "exclusion": exclusion,
    "epidemic": epidemic,
    "Potts by categorical": potts,
    "Potts by choice": lambda: potts("choice"),
    "weather": weather,
    "Wright-Fisher": wright_fisher,
    "Boltzmann machine": boltzmann_machine,
    "noisy life": noisy_life,
    "Metropolis": metropolis,
    "regression": regression,
    "random Gibbs": gibbs,
    "block Gibbs": lambda: gibbs("systematic", 3, (-1, 0, 1), [[0, 1], 2]),
    "walk on a table": walk_on_a_table,
    "ranks": ranks,
}


def every_state(bottom, top):
    """A list of all the states in a box."""
    lows, structure = jax.tree.flatten(bottom)
    choices = []
    for low, high in zip(map(jnp.asarray, lows), jax.tree.leaves(top), strict=True):
        entries = [
            range(int(a), int(b) + 1) for a, b in zip(np.ravel(low), np.ravel(high), strict=True)
        ]
        choices.append(
            [np.array(x, low.dtype).reshape(low.shape) for x in itertools.product(*entries)]
        )
    return [jax.tree.unflatten(structure, leaves) for leaves in itertools.product(*choices)]

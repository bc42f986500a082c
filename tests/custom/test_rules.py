"""For states drawn inside a box, the plain result lies inside the derived bounds.

Every case also runs from bounds that have met, which must stay met and follow the plain step.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from jax.scipy import special

from jaxcftp.tracing.analysis import depending_on
from jaxcftp.tracing.code import read
from jaxcftp.tracing.intervals import arrays, elementwise, facts, run, splitting
from jaxcftp.tracing.intervals.ranges import Range, as_range
from jaxcftp.tracing.intervals.simplify import simplified
from tests.core import programs

BOXES, STATES = 400, 6
INF = np.inf
SPECIAL = [-INF, -3e38, -100, -2, -1, -0.5, -0.0, 0.0, 1e-20, 0.5, 1, 2, 3, 100, 3e38, INF]


def entries(rng, dtype, shape, extreme):
    if dtype is bool:
        return rng.random(shape) < 0.5
    if np.issubdtype(dtype, np.floating):
        ordinary, rare = rng.normal(size=shape) * 2, rng.choice(SPECIAL, shape)
    else:
        limits = np.iinfo(dtype)
        ordinary = rng.integers(max(limits.min, -6), 9, shape)
        rare = rng.choice(
            [limits.min, limits.min + 1, limits.max // 2, limits.max - 1, limits.max], shape
        )
    is_rare = (
        extreme
        & (rng.random((len(ordinary), *[1] * (len(shape) - 1))) < 0.3)
        & (rng.random(shape) < 0.4)
    )
    return np.where(is_rare, rare, ordinary).astype(dtype)


def boxes_and_states(kinds, extreme, seed):
    """For each operand, [boxes, states, ...]. Each box is the least that holds its states."""
    rng, found = np.random.default_rng(seed), []
    for dtype, shape in kinds:
        x = entries(rng, dtype, (BOXES, STATES, *shape), extreme)
        if np.issubdtype(dtype, np.floating):  # Many boxes are narrow, down to a few ULP.
            scale = 10.0 ** rng.integers(-7, 1, (BOXES, 1, *[1] * len(shape)))
            nearby = x[:, :1] * (1 + scale * rng.random(x.shape) / 16)
            x = np.where((scale < 0.01) & (abs(nearby) < 1e30), nearby, x).astype(dtype)
        x = np.where(rng.random((BOXES, 1, *shape)) < 0.4, x[:, :1], x)
        x[: BOXES // 4] = x[: BOXES // 4, :1]
        found.append(x)
    return found


def breaches(function, *kinds, extreme=True, known=(), rounding=0.0, seed=0):
    """How many results are outside their bounds, and how many of points are not exact."""
    kinds = [x if isinstance(x, tuple) else (x, ()) for x in kinds]
    states = boxes_and_states(kinds, extreme, seed)
    for i in known:
        states[i] = np.repeat(states[i][:, :1], STATES, 1)
    code, constants = read(jax.make_jaxpr(function)(*(x[0, 0] for x in states)))
    ranged = [x for i, x in enumerate(code.main.inputs[len(constants) :]) if i not in known]
    given = [facts.of_state(x) for x in states]
    knowledge, uncertain = simplified(code, ranged, [*map(facts.of_constant, constants), *given])
    assert not depending_on(code, set(ranged)).isdisjoint(code.main.outputs)

    def both(*states):
        inputs = [x[0] if i in known else Range(x.min(0), x.max(0)) for i, x in enumerate(states)]
        main, literals = knowledge.code.main, dict(knowledge.code.literals)
        values = run.Interpreter(knowledge, uncertain).run(main, literals, [*constants, *inputs])
        return jax.tree.leaves(jax.vmap(function)(*states)), [
            as_range(values[x]) for x in main.outputs
        ]

    outside = inexact = 0
    results = zip(*jax.jit(jax.vmap(both))(*states), knowledge.results, strict=True)
    for plain, bounds, known_before in results:
        plain, low, high = (
            np.asarray(x, float) for x in (plain, bounds.low[:, None], bounds.high[:, None])
        )
        slack = rounding * (1 + np.where(np.isfinite(plain), abs(plain), 0))
        is_inside = (low <= plain + slack) & ((plain - slack <= high) | np.isnan(high))
        is_inside &= (known_before.least <= plain) & (plain <= known_before.most)
        outside += np.sum(
            ~np.where(np.isnan(plain), np.isnan(high) & known_before.may_be_nan, is_inside)
        )
        plain, low, high = (x[: BOXES // 4, 0] for x in (plain, low, high))
        is_exact = np.isclose(low, plain, rounding, rounding, equal_nan=True)
        inexact += np.sum(~(is_exact & np.isclose(low, high, 0, 0, equal_nan=True)))
    return int(outside), int(inexact)


def each(*functions):
    return lambda *operands: [function(*operands) for function in functions]


def named(module, names):
    return [getattr(module, name) for name in names.split()]


F, I, I8, U8, U = np.float32, np.int32, np.int8, np.uint8, np.uint32  # noqa: E741
ARITHMETIC = each(*named(jnp, "add subtract multiply maximum minimum"), lax.div, lax.rem, jnp.mod)
COMPARISONS = each(*named(jnp, "less less_equal greater greater_equal equal not_equal"))
BITS = each(
    *named(
        lax,
        "bitwise_and bitwise_or bitwise_xor shift_left shift_right_logical shift_right_arithmetic",
    )
)
UNARY = each(
    jnp.negative, jnp.abs, jnp.square, jnp.sign, lambda x: x**3, lambda x: x * x, lambda x: x * -3
)
CASTS = each(
    *(lambda x, dtype=dtype: x.astype(dtype) for dtype in (bool, I8, U8, I, U, F, jnp.bfloat16))
)
REDUCTIONS = each(
    *named(jnp, "sum max min argmax argmin cumsum sort argsort any all"),
    lax.cummax,
    lambda x: lax.top_k(x, 2),
)
MATRIX = np.random.default_rng(0).integers(-3, 4, (4, 4))
TABLE = np.random.default_rng(0).normal(size=(9, 5)).astype(F)
SUMS = {"rounding": 1e-4}  # The order of a float sum is the compiler's to choose.


def reads(x, i, j):
    return [
        x[i],
        x.at[jnp.stack([i, j])].get(mode="fill", fill_value=7),
        jnp.take(x, j, mode="wrap"),
        jnp.asarray(TABLE)[i, j],
        jnp.asarray(TABLE)[i],
        lax.dynamic_slice(x, [i], [2]),
        jnp.roll(x, j),
    ]


def writes(x, i, j):
    both = jnp.stack([i, j])
    return [
        x.at[i].set(x[0]),
        x.at[i].add(x[j]),
        x.at[both].add(x[:2]),
        x.at[both].max(x[:2]),
        x.at[i].min(x[1], mode="clip"),
        lax.dynamic_update_slice(x, x[:2], [j]),
    ]


def single_entries(x, i, j):
    moved = x.at[i].add(-(x[i] > 0).astype(x.dtype)).at[j].multiply(2).at[1].subtract(x[j])
    return (
        moved,
        moved[i],
        moved[-1],
        jnp.where(x[0] > x[j], moved, x),
        lax.cond(x[i] < 2, lambda: x, lambda: moved),
    )


def splits(x, y):
    return [
        x - (x > 0),
        jnp.where(x < 3, x + 1, x),
        x - jnp.minimum(x, y),
        x + (x < y) - jnp.roll(x > y, 1),
        jnp.where((x + y >= 0).all(), x + y, x),
        x.at[1:].add(-(x[:-1] > x[1:]).astype(x.dtype)),
        (x[0] + 1) % 3 * x[0],
    ]


def changes(x, i):
    def energy(x):
        spins = x.astype(F)
        pairs = (
            spins @ TABLE[:5] @ spins
            + jnp.sum(x == jnp.roll(x, 1))
            - jnp.sum((TABLE @ spins - 1) ** 2) / 3
        )
        return pairs + jnp.sum(jnp.tanh(spins) * spins[::-1])

    y = x.at[i].set(1 - x[i])
    return (
        energy(y) - energy(x),
        energy(x.at[i].set(1)) - energy(x.at[i].set(0)),
        (y * y).sum() - (x * x).sum(),
    )


def loops(x, n):
    counted = lax.fori_loop(0, n % 4, lambda i, x: x + (x < i), x)
    carried, rows = lax.scan(lambda total, y: (total * 3 - y, total), x[0], x)
    return (
        counted,
        carried,
        rows,
        lax.switch(x[0], [lambda: x, lambda: -x, lambda: 2 * x, jnp.ones_like(x).copy]),
    )


CASES = {
    **{
        f"{name} {np.dtype(dtype)}{' known' * bool(known)}": (
            function,
            (dtype, dtype),
            {"known": known},
        )
        for name, function, dtypes in (
            ("arithmetic", ARITHMETIC, (F, I, I8, U8, U)),
            ("comparisons", COMPARISONS, (F, I8, bool)),
            ("bits", BITS, (I8, U8, I)),
        )
        for dtype in dtypes
        for known in ((), (1,))
    },
    **{f"unary {np.dtype(x)}": (UNARY, (x,), {}) for x in (F, I8, U8, I)},
    **{f"casts {np.dtype(x)}": (CASTS, (x,), {}) for x in (F, I, U, I8, bool)},
    **{
        f"reductions {np.dtype(x)}": (REDUCTIONS, ((x, (5,)),), SUMS if x is F else {})
        for x in (F, I, U8)
    },
    "logic": (
        each(jnp.logical_and, jnp.logical_or, jnp.logical_xor, lambda a, b: ~a),
        (bool, bool),
        {},
    ),
    "bit counts": (each(lax.population_count, lax.clz, jnp.invert), (I8,), {}),
    "rounding": (
        each(*named(jnp, "floor ceil round sqrt isfinite isnan"), lambda x: x**-2),
        (F,),
        {},
    ),
    "exponentials": (
        each(*named(lax, "exp exp2 expm1 log log1p logistic tanh rsqrt cbrt sinh cosh")),
        (F,),
        {},
    ),
    "angles": (each(*named(lax, "sin cos tan asin acos atan asinh acosh atanh")), (F,), {}),
    "special": (
        each(*named(special, "erf erfc erfinv gammaln digamma logit"), jax.nn.softplus),
        (F,),
        {"rounding": 1e-6},
    ),
    "normal": (each(special.ndtr, special.log_ndtr, lambda x: special.ndtri(x / 4)), (F,), {}),
    "two reals": (
        each(jnp.power, jnp.nextafter, jnp.logaddexp, special.xlogy, jnp.floor_divide),
        (F, F),
        {},
    ),
    "known power": (each(jnp.power, lambda x, y: x ** jnp.round(y)), (F, F), {"known": (1,)}),
    "gamma tails": (each(special.gammainc, special.gammaincc), (F, F), {"extreme": False, **SUMS}),
    "after NaN": (
        lambda x, y: [
            jnp.log(x) < y,
            jnp.where(x > y, jnp.sqrt(x), y),
            jnp.isnan(x / y),
            jnp.argmax(jnp.log(jnp.stack([x, y]))),
            jnp.clip(jnp.log(x), y, 3),
            jnp.log(x).astype(I),
            1 / (x * 0),
        ],
        (F, F),
        {},
    ),
    "infinite products": (lambda x, y: jnp.round(x) * jnp.exp(50 * y), (F, F), {}),
    "products": (each(jnp.prod, jnp.cumprod), ((I8, (3,)),), {}),
    "real products": (each(jnp.prod, lax.cumlogsumexp), ((F, (3,)),), {"extreme": False, **SUMS}),
    "whole matrices": (
        lambda x, y: [MATRIX @ x, x @ y, x @ MATRIX[0], jnp.outer(x, y) @ y],
        ((I, (4,)), (I, (4,))),
        {},
    ),
    "real matrices": (
        lambda x, y: [
            TABLE @ x,
            x @ y,
            x @ TABLE[0],
            jnp.convolve(x, TABLE[0, :3]),
            jnp.convolve(x, y),
        ],
        ((F, (5,)), (F, (5,))),
        {"extreme": False, **SUMS},
    ),
    "moves": (
        lambda x: [
            jnp.roll(x, 1, 0),
            jnp.pad(x, 1, constant_values=x[0, 0]),
            x.T[::-1],
            jnp.tile(x, 2),
            lax.reduce_window(x, 0, lax.add, (2, 2), (1, 1), "SAME"),
        ],
        ((I, (2, 3)),),
        {},
    ),
    "shares": (
        each(
            jax.nn.softmax,
            jax.nn.log_softmax,
            lambda x: special.logsumexp(x, -1),
            lambda x: x / x.sum(-1, keepdims=True),
            lambda x: jax.nn.softmax(x, 0).cumsum(0),
            lambda x: x / x.sum(0)[:, None],
        ),
        ((F, (3, 3)),),
        {"rounding": 1e-5},
    ),
    "search": (
        each(jnp.searchsorted, lambda a, v: jnp.searchsorted(jnp.sort(a), v, "right")),
        ((F, (5,)), F),
        {},
    ),
    "reads": (reads, ((I, (5,)), I, I), {}),
    "narrow indices": (lambda x, i: x[i], ((F, (5,)), U8), {}),
    "writes": (writes, ((I, (5,)), I, I), {}),
    "single entries": (single_entries, ((I8, (5,)), I, I), {"known": (1, 2)}),
    "splits": (splits, ((I8, (3,)), (I8, (3,))), {}),
    "small splits": (splits, ((I, (3,)), (I, (3,))), {"extreme": False}),
    "wide splits": (splits, ((U8, (40,)), (U8, (40,))), {}),
    "real splits": (splits, ((F, (3,)), (F, (3,))), {}),
    "changes": (changes, ((I, (5,)), I), {"known": (1,), "extreme": False, "rounding": 1e-3}),
    "loops": (loops, ((I8, (4,)), I), {"known": (1,)}),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow_except("arithmetic int8", "comparisons float32")
def test_each_rule_is_sound_and_exact_on_points(case):
    function, kinds, options = CASES[case]
    assert breaches(function, *kinds, **options) == (0, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", ["arithmetic int8", "arithmetic float32", "unary uint8", "casts int32"]
)
def test_the_same_where_the_facts_drop_some_checks(case):
    function, kinds, options = CASES[case]
    assert breaches(function, *kinds, **options | {"extreme": False}) == (0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_random_programs(seed):
    """They are made of the rewriter's moves and wrappers, less those that have no rule."""
    rng = np.random.default_rng(seed)
    moves = [move for i, move in enumerate(programs.MOVES) if i != 18]
    wrappers = [x for x in programs.WRAPPERS if x is not programs._while]
    first, second, third = moves[seed], moves[-1 - seed], moves[rng.integers(len(moves))]
    wrap, shape = wrappers[seed % len(wrappers)], [(), (3,), (2, 3)][rng.integers(3)]

    def step(x, seed):
        a, b, c = random.split(random.key(seed), 3)
        y = wrap(lambda x, key: first(x, key).astype(x.dtype), x, a)
        return third(second(y, b).astype(x.dtype) - x, c).astype(x.dtype)

    assert breaches(step, (I, shape), U8, known=(1,), extreme=False, seed=seed) == (0, 0)


def forgetting_wrapping(patch):
    patch.setattr(elementwise, "wraps_round", lambda *_: False)
    return "arithmetic int8"


def forgetting_nan_between_the_ends(patch):
    patch.setitem(run.RULES, "mul", elementwise._arithmetic(elementwise._product))
    return "infinite products"


def with_a_gap_between_pieces(patch):
    whole = splitting._whole_pieces
    patch.setattr(splitting, "_whole_pieces", lambda *args: whole(*args).map(lambda x: x[1:]))
    return "wide splits"


def with_the_last_tie_winning(patch):
    def rule(site, x):
        found = arrays._position_of_extreme(site, x)
        return found._replace(high=jnp.maximum(found.low, found.high - 1))

    patch.setitem(run.RULES, "argmax", rule)
    return "reductions uint8"


@pytest.mark.slow
@pytest.mark.parametrize(
    "mutation",
    [
        forgetting_wrapping,
        forgetting_nan_between_the_ends,
        with_a_gap_between_pieces,
        with_the_last_tie_winning,
    ],
)
def test_a_slightly_unsound_rule_fails(mutation, monkeypatch):
    function, kinds, options = CASES[mutation(monkeypatch)]
    assert breaches(function, *kinds, **options)[0] > 0

"""Derive a bounding chain from any step, by running the step's trace in interval arithmetic.

Coupling from the past must follow the chain from every starting state at once. A *bounding chain*
does that by following a set that contains them all. Here the set is a product of intervals: each
entry of the state is known only to lie between a `low` and a `high`. These *bounds* start as the
*box* from the user's `bottom` to `top`, which the step must never leave.

To move the bounds, an interpreter runs the step's trace with the actual key. A variable that does
not depend on the state, such as a random draw, is *known*, and is computed as usual. A variable
that depends on the state is *uncertain*, and is held as a `Range`. Each operation has a *rule* that
gives a range for its result. For example, `[a, b] - [c, d]` is `[a - d, b - c]`, and `[a, b] < u`
is surely true if `b < u`, surely false if `a >= u`, and otherwise the range from False to True.

The *plain* result is the one that the user's step computes, in machine arithmetic, with its
rounding, integer overflow and NaN. A *point* is a range that holds a single value. Every rule must
have two properties:

1. It is *sound*: for any operands within their ranges, the plain result lies within its range.
2. It is *exact on points*: if every operand is a point, the result is the plain result, as a point.

By induction over the ops and the steps, soundness means that the bounds contain the chain from
every starting state. So if the bounds are a point at time 0, all those chains have coalesced there,
and the point is an exact sample. Exactness on points means that bounds which have met stay together
and follow the plain step. A range that is wider than necessary can delay or prevent coalescence,
but it cannot make a sample wrong.

Rounding qualifies this in two ways. As in any JAX program, a float sum or matrix product may add
its terms in a different order from another compilation of the step; the bounds keep to one order
throughout. And a real entry of the state that comes from a function such as `exp` is bounded only
to within a few ULP (units in the last place), as `elementwise` explains.

These modules make a sound bounding chain:

- `derive` is the entry point. It builds the step of the bounds, and detects a step that leaves the
  box.
- `run` is the interpreter, and has the table of all rules.
- `ranges` defines `Range`, how it represents NaN, and the helpers that the rules share.
- `elementwise`, `arrays` and `indexing` hold the rules.
- `facts` bounds each variable before any run, so that rules can omit checks for overflow and NaN.

The others only make the ranges narrower. Interval arithmetic forgets that two readings of a
variable have the same value, so it gives `x - x` a wide range. This is known as the dependency
problem.

- `splitting` cuts the range of a value that is read twice into pieces, and runs the ops on each.
- `simplify` rewrites the trace into an equivalent form with narrower ranges, using the rest.
- `building` constructs the new trace, and merges repeated ops.
- `entries` turns the reads and writes of one array entry into operations on a scalar.
- `functions` treats a library function, such as `ndtri` or `searchsorted`, as a single op.
- `shares` bounds `softmax` and other normalised weights.
- `differences` cancels the common terms in a difference such as `log_p(y) - log_p(x)`.

To support a new primitive, add a rule to the `RULES` of `elementwise`, `arrays` or `indexing`, and
a case to `tests/custom/test_rules.py`, which tests both properties on random ranges.

References:
    Huber (2004), Annals of Applied Probability 14, 734–753, on bounding chains.

    Bušić, Gaujal and Pin (2012), Performance Evaluation 69, 247–266, who derive interval bounds
    ("envelopes") by hand for chains that are not monotone.
"""

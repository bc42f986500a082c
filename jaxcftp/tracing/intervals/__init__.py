"""A bounding chain for any step, made by running the step's trace on intervals.

Each entry of the state is known only to lie between a `low` and a `high`. Whatever depends on the
key alone is computed as usual. Whatever depends on the state is a `Range`, and each operation has a
rule that gives a range for its result. Every rule keeps two promises:

1. It is *sound*: for any operands within their ranges, the plain result lies within its range.
2. It is *exact on points*: if each operand is a single value, the result is the plain one.

As in any JAX program, the terms of a float sum or matrix product may be added in another order than
in some other compilation of the step. The bounds keep to one order throughout.

So the bounds always hold the chain, and once they have met they follow the plain step. Everything
else here only makes the ranges narrower or quicker to compute.

Bušić, Gaujal and Pin (2012), Performance Evaluation 69, 247–266, derive such envelopes by hand.
"""

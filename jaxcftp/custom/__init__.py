"""Models that are made from a user's own functions, and tests of what those functions promise.

`Bounded`, `Monotone` and `Exhaustive` take the step of a chain, and differ in how they track all of
its copies. `IndependenceSampler` takes a density and a proposal.
"""

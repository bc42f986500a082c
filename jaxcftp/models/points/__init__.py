"""Repulsive point processes, sampled by dominated coupling from the past.

Read `kernel` first: it explains the algorithm and why it is exact. `cells` draws the proposed
points of a step, and `births` decides which of them are born.

The public classes are in `model`, and their common base is in `process`. `windows` and `polygons`
describe the region that holds the points, `limits` recognises models that cannot be sampled, and
`pairs` computes the sums over pairs that the observables need.
"""

"""Domino and lozenge tilings, plane partitions and alternating sign matrices.

The public classes are in `dominoes`, `lozenges`, `plane_partitions` and `alternating_signs`. Their
base classes are in `model`, which also chooses between two exact methods.

- *Flips* are monotone coupling from the past on a height function. `surface` has the kernel, and
  `polygon` finds the extreme heights of a region of the triangular lattice.
- *Shuffling* grows a tiling of an Aztec diamond, with no Markov chain. `shuffling` has the kernel,
  and `renewal` computes its probabilities. `boards` fits any region into a diamond, and `bricks`
  turns lozenges into dominoes.
"""

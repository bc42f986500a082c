"""The random-cluster model, whose kernel also samples Ising and Potts ferromagnets.

Read `bonds` first: it explains the Markov chain and why its samples are exact. Each update of that
chain must know whether the ends of an edge are connected by the other edges. `sweep` answers that
without searching the graph, `box_sweep` does the same on a large grid, and `order` chooses between
them. Both work on the partitions of vertices that `partitions` describes.

The public class is in `random_cluster`, and `labels` finds the clusters of a finished sample.
"""

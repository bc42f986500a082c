"""The foundations of every other package: keys, kernels, the loop and the base of all models.

Nothing here refers to any particular model. These words have one meaning throughout jaxcftp:

- A *model* describes a law and a way to sample it.
- A *step* is one update of the model's Markov chain. A random key determines it completely.
- The *bounds* stand for a set that contains every state that the chain could be in. They have *met*
  when that set is a single state, which means that all copies of the chain have coalesced.
- The *horizon* is the number of steps before time 0 at which a run starts.
- A *lane* is one sample in progress, and a *tile* is a fixed number of lanes that step together.
- A *kernel* holds a model's tables, and advances the bounds of a whole tile.
"""

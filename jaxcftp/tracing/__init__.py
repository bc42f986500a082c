"""Trace a user's functions, and run the traces for many samples at once.

jaxcftp never analyses a user's source code. It calls each function with placeholder arrays, as
`jax.jit` does, and JAX records the operations in a *jaxpr*: a list of *primitives*, such as `add`,
`gather` or `scan`, with the shape and dtype of every variable. This package turns the jaxpr into
`Code`, its own simpler form, in which one application of a primitive is an *op*. It runs `Code`
with small interpreters, which loop over the operations and call JAX for each one. The interpreters
themselves run under `jit`, so they take time only while a program is being compiled.

A *step* is a function `step(state, key)` that moves the chain once. A *lane* is one sample in
progress, and a *tile* is a batch of lanes that run together. Within a lane, several *copies* of the
chain start from different states and share the same keys. A *kernel* is the form of a model that
the driver runs, a tile at a time.

These modules make and examine a trace:

- `fresh` traces a function with the values that it reads now, despite JAX's caches.
- `purity` refuses a step that draws from NumPy's or Python's random generators.
- `libraries` tells a user's modules from library code, for `fresh` and `purity`.
- `code` defines `Code`, which can be compared, so that equal traces share a compiled program.
- `analysis` estimates the memory of a trace, and chooses its layout and the arrays to store.
- `jumps` finds the parameters that move a discontinuity, whose gradient samples cannot estimate.

These run a trace:

- `plain` runs it exactly as it was traced. It is the reference and the fallback.
- `rewrite` runs it for many copies and lanes in a faster form, and explains why that is exact.
- `lanes`, `indexing`, `rolls` and `draws` hold the rules of the rewriter, for arithmetic and
  reshaping, for indexing, for `jnp.roll` and for random numbers.

These make kernels:

- `stepping` has the base class of the kernels that run a traced step.
- `coupled` has the kernel of a user's `Coupling`.
- `kernels` finds the kernel of any model.

The subpackage `intervals` derives a bounding chain from the trace of a step. Its result is another
trace, which is rewritten and compiled like any user's step.

To learn the package, read `code`, `plain` and `rewrite`, in that order.
"""

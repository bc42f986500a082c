"""Versions of JAX's control flow that also work when a user shards samples over devices.

Inside `shard_map`, the type of a value records the mesh axes along which it varies, and the carry
of a loop must keep its type. A carry that starts as a constant and then depends on the sample's key
breaks that rule. The functions here prevent this by marking every carry as varying along the same
axes as the sample. Outside `shard_map` they are the same as their namesakes in `jax.lax`.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike

from jaxcftp.core.types import PyTree

T = TypeVar("T")
_axes: contextvars.ContextVar[frozenset[str]] = contextvars.ContextVar("axes", default=frozenset())


@contextlib.contextmanager
def varying_like(*trees: PyTree) -> Iterator[None]:
    """Trace on the mesh of these arrays, and make loops vary along the axes that they do."""
    leaves, mesh = jax.tree.leaves(trees), jax.sharding.get_abstract_mesh()
    if mesh.empty:
        meshes = (jax.typeof(x).sharding.mesh for x in leaves)
        mesh = next((x for x in meshes if x.explicit_axes), mesh)
    token = _axes.set(frozenset().union(*map(_varies_over, leaves)))
    try:
        with jax.sharding.use_abstract_mesh(mesh):
            yield
    finally:
        _axes.reset(token)


def varied(tree: T) -> T:
    """Mark each leaf as varying along the mesh axes that `varying_like` has set."""

    def mark(x: Array) -> Array:
        missing = _axes.get() - _varies_over(x)
        return lax.pcast(x, tuple(sorted(missing)), to="varying") if missing else x

    return jax.tree.map(mark, tree) if _axes.get() else tree


def fori_loop(low: ArrayLike, high: ArrayLike, body: Callable[[Array, T], T], carry: T) -> T:
    return lax.fori_loop(low, high, lambda i, x: varied(body(i, x)), varied(carry))


def while_loop(test: Callable[[T], ArrayLike], body: Callable[[T], T], carry: T) -> T:
    return lax.while_loop(test, lambda x: varied(body(x)), varied(carry))


def scan(
    body: Callable[[T, PyTree], tuple[T, PyTree]], carry: T, rows: PyTree, **options: Any
) -> tuple[T, PyTree]:
    return lax.scan(lambda x, row: varied(body(x, row)), varied(carry), rows, **options)


def switch(index: ArrayLike, branches: Sequence[Callable[[], T]]) -> T:
    return lax.switch(index, [lambda branch=branch: varied(branch()) for branch in branches])


def on_each_shard(function: Callable[..., T]) -> Callable[..., T]:
    """Wrap `function` so that a `vmap` over an explicitly sharded axis runs shard by shard.

    JAX cannot infer a sharding for most of what a kernel does. None is needed, because the samples
    on one device never use the data of another.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: PyTree, *args: PyTree) -> tuple[T, PyTree]:
        axes = [0 if x else None for x in jax.tree.leaves(batched)]
        leaves, structure = jax.tree.flatten(args)
        mapped = jax.vmap(lambda *xs: function(*jax.tree.unflatten(structure, xs)), axes)
        shardings = [
            jax.typeof(x).sharding for x, axis in zip(leaves, axes, strict=True) if axis == 0
        ]
        if sharded := next((x for x in shardings if any(x.spec[:1])), None):
            rows = PartitionSpec(sharded.spec[0])
            specs = tuple(PartitionSpec() if axis is None else rows for axis in axes)
            leaves = jax.sharding.reshard(leaves, [sharded.update(spec=x) for x in specs])
            results = jax.jit(
                jax.shard_map(
                    mapped, mesh=sharded.mesh, in_specs=specs, out_specs=rows, check_vma=False
                )
            )(*leaves)
        else:
            results = on_each_shard(mapped)(*leaves)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def _varies_over(x: ArrayLike) -> frozenset[str]:
    return jax.typeof(x).manual_axis_type.varying

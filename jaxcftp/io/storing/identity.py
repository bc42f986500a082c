"""Describe a model as JSON, so that a run is never continued with another.

Parameters are described as the user gave them, which later versions can reproduce. A user's
functions are known only by the code that they trace to, which is comparable within one version.
"""

import hashlib
from typing import Any

import jax
import numpy as np
from scipy import sparse

import jaxcftp
from jaxcftp.core.model import is_made_of_tables
from jaxcftp.core.protocols import DescribesItself
from jaxcftp.graphs.graph import Graph
from jaxcftp.tracing.code import digest_of
from jaxcftp.tracing.fresh import Traced

_NUMBERS = jax.Array | np.ndarray | np.generic | int | float


def versions() -> dict[str, Any]:
    return {
        "jaxcftp": jaxcftp.__version__,
        "jax": jax.__version__,
        "backend": jax.default_backend(),
    }


def describe(model: Any) -> dict[str, Any]:
    found: dict[str, Any] = {"type": type(model).__name__}
    if isinstance(model, DescribesItself):
        found |= {name: _describe(value) for name, value in model.saved_fields().items()}
    return found


def parameters(model: Any, observe: Any) -> str | None:
    """A digest of the arrays bound to the user's own code, comparable between versions."""
    own = model.saved_constants() if isinstance(model, DescribesItself) else model
    leaves = jax.tree.leaves([own, observe], is_leaf=is_made_of_tables)
    numbers = [_describe(x) for x in leaves if isinstance(x, _NUMBERS) and _is_real(x)]
    return _digest(repr(numbers).encode()) if numbers else None


def code(traces: list[Traced]) -> str | None:
    """A digest of the user's own code, if there is any."""
    parts = [(x.code.digest, *map(digest_of, x.constants)) for x in traces]
    return _digest(repr(parts).encode()) if parts else None


def first_observe_code(observe: Any, state: Any) -> str:
    """The digest that version 0.1.0 kept of an `observe` on a built-in model."""
    return _digest(jax.jit(lambda x: observe(x)).lower(state).as_text().encode())


def has_hidden_code(traces: list[Traced]) -> bool:
    """Whether a result comes from a callback or a foreign function, which no trace can see into."""
    ops = (op for x in traces for op in x.code.main.walk() if op.outputs)
    return any("callback" in op.name or op.name == "ffi_call" for op in ops)


def _describe(value: Any) -> Any:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, Graph):
        parts = value.edges, value.weights, [str(x) for x in value.given_labels or ()]
        return f"{value!r} {_digest(str([_describe(x) for x in parts]).encode())}"
    if sparse.issparse(value):
        value = value.sorted_indices()
        return _describe(np.concatenate([value.indptr, value.indices, value.data.round(12)]))
    if callable(value):
        return "function"
    if isinstance(value, range | list | tuple) and all(np.isscalar(x) for x in value):
        return (
            list(map(str, value))
            if len(value) <= 4
            else _digest(repr(list(map(str, value))).encode())
        )
    if not isinstance(value, _NUMBERS):
        return [
            _describe(x) if jax.tree_util.all_leaves([x]) and x is not value else str(x)
            for x in jax.tree.leaves(value)
        ]
    array = np.asarray(value, "<f8") + 0.0  # -0 is 0
    return (
        repr(array.item()) if not array.ndim else f"{list(array.shape)} {_digest(array.tobytes())}"
    )


def _is_real(x: Any) -> bool:
    return getattr(getattr(x, "dtype", np.dtype(float)), "kind", "key") in ("b", "i", "u", "f")


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]

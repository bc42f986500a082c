"""Describe a model as JSON, so that a run is never resumed with a different model.

Parameters are described as the user gave them, so later versions of jaxcftp can reproduce the
description. Large values are replaced by a digest (a short hash). A user's functions are identified
by a digest of the code that they trace to, which is comparable only within one version. These
descriptions are saved in manifests, so their form must not change.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import sparse

import jaxcftp
from jaxcftp.core.model import is_made_of_tables
from jaxcftp.core.protocols import DescribesItself
from jaxcftp.core.types import PyTree
from jaxcftp.graphs.graph import Graph
from jaxcftp.tracing.code import digest_of
from jaxcftp.tracing.fresh import Traced

_NUMBERS = jax.Array | np.ndarray | np.generic | int | float
_MOST_LISTED = 4  # A longer sequence is described by its digest.


def versions() -> dict[str, str]:
    """Return the versions and the backend, on which the bits of a sample may depend."""
    return {
        "jaxcftp": jaxcftp.__version__,
        "jax": jax.__version__,
        "backend": jax.default_backend(),
    }


def describe(model: object) -> dict[str, object]:
    """Return the name of the model's class, and a description of each field that it saves."""
    found: dict[str, object] = {"type": type(model).__name__}
    if isinstance(model, DescribesItself):
        found |= {name: _describe(value) for name, value in model.saved_fields().items()}
    return found


def parameters(model: object, observe: Callable[[PyTree], PyTree] | None) -> str | None:
    """Return a digest of the arrays bound to the user's own functions, if there are any.

    Unlike the digest of the code, it is comparable between versions.
    """
    own = model.saved_constants() if isinstance(model, DescribesItself) else model
    leaves = jax.tree.leaves([own, observe], is_leaf=is_made_of_tables)
    numbers = [_describe(x) for x in leaves if isinstance(x, _NUMBERS) and _is_real(x)]
    return _digest(repr(numbers).encode()) if numbers else None


def code(traces: list[Traced]) -> str | None:
    """Return a digest of the user's traced functions and their constants, if there are any."""
    parts = [(x.code.digest, *map(digest_of, x.constants)) for x in traces]
    return _digest(repr(parts).encode()) if parts else None


def first_observe_code(observe: Callable[[PyTree], PyTree], state: PyTree) -> str:
    """Return the digest of `observe` as version 0.1.0 saved it for a built-in model."""
    return _digest(jax.jit(lambda x: observe(x)).lower(state).as_text().encode())


def has_hidden_code(traces: list[Traced]) -> bool:
    """Whether a trace uses the result of a callback or foreign function, which no digest covers."""
    ops = (op for x in traces for op in x.code.main.walk() if op.outputs)
    return any("callback" in op.name or op.name == "ffi_call" for op in ops)


def _describe(value: Any) -> object:
    """Describe a parameter of any type as None, a string or a list."""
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
        texts = list(map(str, value))
        return texts if len(texts) <= _MOST_LISTED else _digest(repr(texts).encode())
    if not isinstance(value, _NUMBERS):
        return [
            _describe(x) if jax.tree_util.all_leaves([x]) and x is not value else str(x)
            for x in jax.tree.leaves(value)
        ]
    array = np.asarray(value, "<f8") + 0.0  # Adding 0 turns -0.0 into 0.0.
    if not array.ndim:
        return repr(array.item())
    return f"{list(array.shape)} {_digest(array.tobytes())}"


def _is_real(number: object) -> bool:
    dtype = getattr(number, "dtype", np.dtype(float))  # A Python number has no dtype.
    return getattr(dtype, "kind", None) in ("b", "i", "u", "f")  # A key's dtype has no kind.


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]

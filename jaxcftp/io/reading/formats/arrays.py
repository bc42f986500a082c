"""Read NumPy's `.npy` and `.npz` files and SciPy's sparse `.npz` files, without unpickling."""

import io
import math
import zipfile
from collections.abc import Hashable

import numpy as np
from scipy import sparse

from jaxcftp.io.common import DAMAGE
from jaxcftp.io.reading.entries import require_size
from jaxcftp.io.reading.text import MOST_BYTES


def is_numpy(data: bytes) -> bool:
    """Whether the bytes start like an `.npy` file or a zip archive."""
    return data.startswith((b"\x93NUMPY", b"PK\3\4"))


def numpy_array(
    data: bytes,
) -> tuple[np.ndarray | sparse.sparray | sparse.spmatrix, list[Hashable] | None]:
    """Return the one dense or sparse array in a file, and its array `labels` if it has one."""
    try:
        if not data.startswith(b"PK"):
            return _real(_npy(data)), None
        with zipfile.ZipFile(io.BytesIO(data)) as zipped:
            if not all(x.endswith(".npy") for x in zipped.namelist()):
                raise ValueError("this is a spreadsheet or an archive; save the table as CSV")
            if sum(x.file_size for x in zipped.infolist()) > MOST_BYTES:
                raise ValueError(f"it unpacks to over the limit of {MOST_BYTES >> 30} GiB")
            arrays = {x[:-4]: _npy(zipped.read(x)) for x in zipped.namelist()}
        if {"format", "shape", "data"} <= set(arrays):
            require_size(int(arrays["shape"].max()))
            matrix = sparse.load_npz(io.BytesIO(data))
            if hasattr(matrix, "check_format"):
                matrix.check_format()
            return matrix, None
    except DAMAGE as error:
        raise ValueError(f"the NumPy file is damaged or cut short ({error})") from None
    labels = arrays.pop("labels", None)
    if len(arrays) != 1:
        raise ValueError(f"it holds the arrays {list(arrays)[:9]}; save one, and perhaps 'labels'")
    return _real(*arrays.values()), None if labels is None else labels.ravel().tolist()


def _npy(data: bytes) -> np.ndarray:
    """Load one array, after checking that its header cannot cause a huge allocation."""
    file, npy = io.BytesIO(data), np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which could run code; save plain numbers")
    if math.prod(shape) * max(dtype.itemsize, 1) > len(data) - file.tell():
        raise ValueError(f"its header claims shape {shape}, but the file is far too short for that")
    return np.load(io.BytesIO(data), allow_pickle=False)


def _real(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "biuf" or not array.ndim:
        raise ValueError(f"it holds {array.dtype}{list(array.shape)}, not an array of real numbers")
    return array.astype(float)

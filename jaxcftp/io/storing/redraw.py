"""Check that a resumed run uses the same code, by drawing its saved samples again.

This is the fallback where the digest in the manifest cannot identify a user's functions.
"""

import time
from pathlib import Path

import jax
import numpy as np

from jaxcftp.driver.job import Job
from jaxcftp.io.storing import manifest
from jaxcftp.io.storing.manifest import Manifest

_SECONDS = 5  # The time allowed for samples that need only a spot check.
_AT_ONCE = 4096  # Samples are drawn again in batches of this size, or of one tile if that is more.
_ROUNDING = 1e-4  # A relative tolerance, as a sum may round differently in a tile of another width.


def require_same_samples(job: Job, directory: Path, saved: Manifest, in_full: range) -> None:
    """Raise `ValueError` unless `job` reproduces the saved samples.

    Every saved sample in the range `in_full` is compared, and as many others as time allows.
    """
    deadline, size = time.monotonic() + _SECONDS, max(job.width, _AT_ONCE)
    for span in manifest.spans(directory):
        needed = span.start < in_full.stop and span.stop > in_full.start
        if not needed and time.monotonic() > deadline:
            continue
        stored = jax.tree.leaves(manifest.read_part(directory, saved, span).samples)
        for first in range(0, len(span), size):
            again = job.empty(len(span[first : first + size]))
            job.progress.credit(-len(again))  # These samples have been counted once already.
            job.fill(again, span.start + first)
            pairs = zip(stored, jax.tree.leaves(again.samples), strict=True)
            if not all(_is_same(old[first : first + size], new) for old, new in pairs):
                raise manifest.refusal(
                    directory, "different functions or values: its samples could not be reproduced"
                )
            if not needed and time.monotonic() > deadline:
                break


def _is_same(old: np.ndarray, new: np.ndarray) -> bool:
    if old.dtype.kind not in "fc":
        return np.array_equal(old, new)
    scale = np.abs(old[np.isfinite(old)]).mean() if np.isfinite(old).any() else 0
    return np.allclose(old, new, rtol=_ROUNDING, atol=_ROUNDING * scale, equal_nan=True)

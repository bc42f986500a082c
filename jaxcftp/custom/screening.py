"""Quick versions of the searches in `spot_checks`, which reuse the job's own compiled steps.

A user's step can take seconds to compile, so it should be compiled only once. Each function here
moves states with the job's code, examines them on the host, and returns True if it found no
problem. If it finds one, or cannot use this job, it returns False. The full search in `spot_checks`
is then compiled, and describes the problem if there is one.
"""

import jax
import numpy as np
from jax import Array

from jaxcftp.core.protocols import JobSteps
from jaxcftp.core.types import PyTree
from jaxcftp.custom import spot_checks
from jaxcftp.custom.boxes import Boxes
from jaxcftp.custom.copies import Copied, Copies
from jaxcftp.custom.spot_checks import SPOT_STEPS
from jaxcftp.tracing.intervals.derive import Bounds
from jaxcftp.tracing.stepping import Stepping

_PAIRS_PER_SEARCH = 3  # A search moves six states with one key, and a lane of the job holds two.
_MOST_CALLS = 2000  # More calls of a narrow tile would take longer than compiling a search.


def keeps_order(kernel: Copies, key: Array, job: JobSteps) -> bool:
    """Return True if a short search finds the step to be monotone, and to depend on its key."""
    count = spot_checks.order_lanes(kernel)
    lanes = _PAIRS_PER_SEARCH * count
    if not isinstance(job.kernel, Copies) or lanes * SPOT_STEPS > _MOST_CALLS * job.lanes:
        return False
    states = spot_checks.first_states(kernel, count)
    indices = np.arange(count).repeat(_PAIRS_PER_SEARCH)
    for time in range(SPOT_STEPS):
        pairs = jax.tree.map(lambda x: x.reshape(lanes, 2, *x.shape[2:]), states)
        pairs = _copies_moved(job, key, indices, pairs, time)
        after = jax.tree.map(lambda x, like: x.reshape(like.shape), pairs, states)
        with np.errstate(invalid="ignore", over="ignore"):  # An end may be infinite.
            states, broken = spot_checks.judged(kernel, states, after)
        if broken.any():
            return False
    return not spot_checks.keys_made_no_difference(states)


def stays_listed(kernel: Copies, key: Array, job: JobSteps) -> bool:
    """Return True if trial steps reach only listed states, and depend on their keys."""
    if not isinstance(job.kernel, Copies):
        return False
    listed, count = spot_checks.as_bytes(kernel.initial), spot_checks.listing_lanes(kernel)
    copies = jax.tree.map(lambda x: np.broadcast_to(x, (count, *x.shape)), kernel.initial)
    copies = _copies_moved(job, key, np.arange(count), copies, 0)
    reached = spot_checks.as_bytes(jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), copies))
    return set(reached) <= set(listed) and reached != reached[: len(listed)] * count


def stays_inside(kernel: Copies, key: Array, job: JobSteps) -> bool:
    """Return True if short walks from the corners of the box stay inside it.

    Bounds that start as a single state follow the user's plain step, and record whether it leaves
    the box.
    """
    if not isinstance(job.kernel, Boxes):
        return False
    if job.kernel.stays_inside:
        return True
    states = [x[:, None] for x in jax.tree.leaves(spot_checks.corners_of_box(kernel))]
    count = len(states[0])
    bounds = Bounds(states, states, np.zeros((count, 1), bool))
    return not _moved(job, key, np.arange(count), bounds, SPOT_STEPS, SPOT_STEPS).left.any()


def _copies_moved(
    job: JobSteps, key: Array, indices: np.ndarray, copies: PyTree, time: int
) -> PyTree:
    assert isinstance(job.kernel, Copies)
    crossed = None if job.kernel.near_limit is None else np.zeros(job.lanes, bool)

    def run(key: Array, indices: np.ndarray, states: PyTree, time: int, steps: int) -> PyTree:
        return job.run(key, indices, Copied(states, crossed), time, steps).states

    return _moved(job._replace(run=run), key, indices, copies, time, 1)


def _moved(
    job: JobSteps, key: Array, indices: np.ndarray, bounds: PyTree, time: int, steps: int
) -> PyTree:
    """Advance bounds of shape [lanes, copies, ...], for any number of lanes, a tile at a time."""
    assert isinstance(job.kernel, Stepping)
    tiles = []
    for first in range(0, len(indices), job.lanes):
        rows = np.arange(first, first + job.lanes) % len(indices)
        tile = job.kernel.laid_out(jax.tree.map(lambda x, rows=rows: x[rows], bounds))
        tile = job.run(key, indices[rows].astype(np.uint32), tile, time, steps)
        tiles.append(job.kernel.by_lane(tile))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(indices)], *tiles)

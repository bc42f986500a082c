"""`sample_each`, which samples one model for each row of an array of parameters.

The user's `build` is traced once and mapped over the rows. Rows that need the same kind of kernel
form a group, and a group runs as an ordinary `Job` whose kernel, `core.rows.Rows`, gives each lane
the tables of its own row. A group is split into several jobs if its tables would be too large.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcftp.core.arguments import as_function, whole
from jaxcftp.core.kernel import Kernel, reason
from jaxcftp.core.keys import WORD, as_key
from jaxcftp.core.loop import MAX_STEPS
from jaxcftp.core.model import advice_for, is_made_of_tables
from jaxcftp.core.protocols import GroupsRows, MakesKernel, RowGroup
from jaxcftp.core.pytree import KEPT, bounded_jit, is_traced, pytree
from jaxcftp.core.result import CoalescenceError, Result
from jaxcftp.core.rows import Rows, Stacked
from jaxcftp.core.types import KeyLike, PyTree
from jaxcftp.driver import spot_checks
from jaxcftp.driver.calls import require_room
from jaxcftp.driver.job import Job, Subject
from jaxcftp.driver.options import Options
from jaxcftp.driver.program import Signature, signature, size_in_bytes
from jaxcftp.driver.progress import Bar
from jaxcftp.tracing.fresh import Traced, Tracing, types_of
from jaxcftp.tracing.kernels import kernel_of

Build = Callable[[PyTree], Any]  # From a row of parameters to a model.
_TABLE_BYTES = 2**28  # The most memory for the tables of the rows in one job.
# Trial runs choose a row's method. Their seed is one that no user is likely to pick, because a
# method that depended on a sample's own random numbers would bias that sample.
_TRIAL_SEED = 0x6A09E667
_TRIAL_GROWTH = 4  # The ratio between successive horizons of a trial run.
_HOST_ONLY = "sample_each cannot take traced arguments; inside jit or vmap, use sample_one"


def sample_each(
    build: Build,
    parameters: PyTree,
    key: KeyLike,
    n: int = 1,
    *,
    max_steps: int = MAX_STEPS,
    batch_size: int | None = None,
    observe: Callable[[Any, PyTree], PyTree] | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
) -> Result:
    """Draw exact samples from each of many models that differ only in their parameters.

    Use it to scan a range of temperatures, or to draw one sample for each row of a data set. The
    models run side by side and share their compiled code, which is usually faster than calling
    `sample` in a loop. If the method is "auto", it is chosen separately for each row.

    Sample `i` of model `j` depends only on that model, `jax.random.fold_in(key, j)` and `i`. For a
    model made from your own step, row `j` of the result equals
    `sample(build(row), jax.random.fold_in(key, j), n)`.

    Args:
        build: A function `build(row)` that makes a model from one row of `parameters`. JAX traces
            it, so all the models must share their graph, their shapes and their options.
        parameters: An array with one row for each model, or a pytree of such arrays. If it is a
            DataFrame with named columns, `build` receives each row as a dict.
        key: A JAX random key (typed or legacy), or an integer seed.
        n: The number of samples of each model.
        max_steps: The longest horizon to try. A horizon is the number of steps before time 0 at
            which a run starts.
        batch_size: The most samples that one core or device runs at once. By default the driver
            chooses it from the memory that the models need.
        observe: A function `observe(model, state)` that JAX can trace. It is applied to each sample
            on the device, and its result is returned instead of the state.
        devices: The JAX devices to use. By default this is JAX's default device if you have set
            one, and otherwise all local devices.
        progress: Whether to show a progress bar. By default, one appears during a long call in a
            terminal or notebook.

    Returns:
        A `Result` of NumPy arrays, each of shape `[rows, n, ...]`.

    Raises:
        CoalescenceError: If some sample has not coalesced from a horizon of `max_steps`. The
            message names its row, and the error's `partial` result holds the samples that did
            coalesce.
        ValueError: If an argument is out of range, if the arrays in `parameters` differ in length,
            if the samples would not fit in memory, or if some row makes an invalid model.
        TypeError: If `build` cannot be traced, if `parameters` is not numeric, or if `parameters`
            or `key` is itself traced.

    Warns:
        RuntimeWarning: If the chains are taking so long to coalesce that the call may never finish.

    Example:
        >>> import jaxcftp, numpy as np
        >>> def build(beta):
        ...     return jaxcftp.Ising(jaxcftp.grid((8, 8), periodic=True), beta)
        >>> betas = np.linspace(0.1, 0.3, 5)
        >>> jaxcftp.sample_each(build, betas, key=0, n=10).samples.shape
        (5, 10, 8, 8)
    """
    build = as_function("build", build)
    observe_pair = None
    if observe is not None:
        observe_pair = Partial(_observed, build, as_function("observe", observe))
    options = Options(
        max_steps=max_steps,
        batch_size=batch_size,
        observe=observe_pair,
        devices=devices,
        progress=progress,
    )
    return sample_rows(build, parameters, key, n, options)


def sample_rows(build: Build, parameters: PyTree, key: KeyLike, n: int, options: Options) -> Result:
    """Run `sample_each` with an `Options`, whose `start` numbers the first sample of each row.

    Here `options.observe` takes a single argument, the pair of a row of parameters and a state.
    """
    call = _Call(build, _as_rows(parameters), as_key(key), whole("n", n), options)
    if is_traced(call.key):
        raise TypeError(_HOST_ONLY)
    if call.count * call.n > WORD:
        raise ValueError(
            f"{call.count:,} rows of {n:,} samples are too many to number in 32 bits; ask for at "
            "most 2**32 samples in all"
        )
    if isinstance(options.progress, Bar):
        return call.run()
    with Bar(call.count * call.n, show=options.progress) as bar:  # One bar for all the jobs.
        return call._replace(options=options._replace(progress=bar)).run()


def _as_rows(parameters: PyTree) -> PyTree:
    """Validate the user's parameters, and return NumPy arrays that share their first axis."""

    def is_array(x: object) -> bool:
        return isinstance(x, list) and not any(isinstance(y, dict) for y in x)

    if is_traced(parameters):
        raise TypeError(_HOST_ONLY)
    if isinstance(parameters, list) and all(getattr(x, "ndim", 0) for x in parameters):
        if len({x.shape for x in parameters}) == 1:
            raise TypeError(
                "parameters is a list of arrays, which could be the rows or the columns; pass "
                "np.stack(parameters) if each is a row, or tuple(parameters) if each is a column"
            )
        if len({len(x) for x in parameters}) == 1:
            parameters = tuple(parameters)
    try:
        arrays = jax.tree.map(_with_labels, parameters, is_leaf=is_array)
    except ValueError:
        raise ValueError(
            "the rows of parameters are of unequal length; pad them to the same length"
        ) from None
    leaves = jax.tree.leaves(arrays)
    if bad := [x.dtype for x in leaves if x.dtype.kind not in "biufc"]:
        raise TypeError(f"parameters must be arrays of numbers, not of {bad[0]}")
    if len({x.shape[:1] for x in leaves}) != 1 or not leaves[0].ndim or not len(leaves[0]):
        raise ValueError(
            "parameters must be arrays with one row for each model, and so of equal length, but "
            f"their shapes are {jax.tree.map(lambda x: str(x.shape), arrays)}"
        )
    return arrays


def _with_labels(x: Any) -> np.ndarray | dict[Hashable, np.ndarray]:
    """Convert to an array, or a DataFrame with named columns to a dict of arrays."""
    if hasattr(x, "columns") and list(x.columns) != list(range(len(x.columns))):
        if len(set(x.columns)) < len(x.columns):
            raise TypeError("parameters has two columns with the same name; rename one")
        return {name: np.array(x[name]) for name in x.columns}
    return np.array(x)


def _observed(build: Build, observe: Callable[..., PyTree], pair: tuple[PyTree, PyTree]) -> PyTree:
    return observe(build(pair[0]), pair[1])


@pytree
class _Recipe:
    """How to make the kernel of one row."""

    recipe: PyTree  # Either a model whose tables are computed later, or a finished kernel.
    check: Kernel | None  # The kernel to spot-check.


def _recipe(build: Build, key_type: jax.ShapeDtypeStruct, row: PyTree) -> _Recipe:
    model = build(row)
    is_pytree = not jax.tree_util.all_leaves([model])
    if is_made_of_tables(model) and is_pytree:
        return _Recipe(model, None)
    trace = Tracing(key_type)
    kernel = kernel_of(model, trace)
    return _Recipe(kernel, spot_checks.kernel_to_check(model, kernel, trace))


@bounded_jit
def _recipes(build: Traced, parameters: Stacked) -> tuple[Stacked, Stacked]:
    return parameters.mapped(lambda x: build(x).recipe), parameters.mapped(lambda x: build(x).check)


@bounded_jit
def _kernels(recipes: Stacked) -> Stacked:
    return recipes.mapped(lambda x: x.kernel() if isinstance(x, MakesKernel) else kernel_of(x))


@functools.lru_cache(maxsize=KEPT)
def _row_bytes(one_row: Signature) -> int:
    """Return the size of the tables that each row needs for itself."""
    return size_in_bytes(jax.eval_shape(_kernels, one_row.abstract_arguments()).own)


def _padded(rows: np.ndarray) -> np.ndarray:
    """Repeat rows up to a power of two, so that a similar number of rows reuses compiled code."""
    return np.resize(rows, 1 << (len(rows) - 1).bit_length())


class _Call(NamedTuple):
    """One call of `sample_each`, with its arguments validated."""

    build: Build
    parameters: PyTree
    key: Array
    n: int
    options: Options

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(jax.tree.leaves(self.parameters)[0])

    def run(self) -> Result:
        numbers = np.arange(self.count)
        recipes, checks = self._traced()
        template = recipes.as_one()
        groups = [RowGroup(numbers, recipes)]
        if isinstance(template, GroupsRows):
            groups = template.group_rows(recipes, self._trial)
        spot_checks.check_rows(checks, self.model, self.key)
        out, failure = None, None
        for members, group in groups:
            for chosen, job in self._jobs(group, members, self.key, self.n, members, self.options):
                out = self._empty(job) if out is None else out
                part = job.empty(job.n)
                try:
                    with job:
                        job.fill(part, job.start)
                except CoalescenceError as error:
                    failure = failure or error  # The other rows can still be finished.
                for kept, x in zip(jax.tree.leaves(out), jax.tree.leaves(part), strict=True):
                    by_sample = x.reshape(self.n, len(chosen), *x.shape[1:])
                    kept[members[chosen]] = by_sample.swapaxes(0, 1)
        if failure is not None:
            raise CoalescenceError(str(failure), out)
        assert out is not None
        return out

    def model(self, j: int) -> Any:
        """Build row j's model from concrete numbers, so that its constructor validates them."""
        try:
            return self.build(jax.tree.map(lambda x: x[j], self.parameters))
        except (ValueError, TypeError) as error:
            raise type(error)(f"in row {j}, {error}") from error

    def _traced(self) -> tuple[Stacked, Stacked]:
        """Trace `build`, and return the recipe and the kernel to spot-check for every row."""
        padded = _padded(np.arange(self.count))
        tree = jax.tree.map(lambda x: x[padded], self.parameters)
        rows = Stacked.split(tree, [True] * len(jax.tree.leaves(tree)), padded.astype(np.uint32))
        row = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape[1:], jax.dtypes.result_type(x)), tree
        )
        try:
            build = Tracing()(Partial(_recipe, self.build, types_of(self.key)), row)
        except Exception as error:
            # If a concrete row fails too, then tracing is not the cause, and that error is raised.
            kernel_of(self.model(0), Tracing(self.key))
            raise TypeError(
                "build works on a concrete row of parameters, but fails when JAX traces it. All "
                "rows must share the graph, the shapes and the options, and may differ only in "
                "real parameters. Apply only jax.numpy to the row, not if, int() or NumPy. For "
                "different graphs or shapes, call sample once for each. "
                f"({str(error).splitlines()[0]})"
            ) from error
        recipes, checks = jax.tree.map(np.asarray, _recipes(build, rows))
        unpadded = np.arange(self.count)
        return recipes.take(unpadded), checks.take(unpadded)

    def _jobs(
        self,
        recipes: Stacked,
        row_numbers: np.ndarray,
        key: Array,
        n: int,
        streams: np.ndarray,
        options: Options,
    ) -> Iterator[tuple[np.ndarray, Job]]:
        """Divide a group of rows into jobs, and yield each with its rows' positions in `recipes`.

        `row_numbers` are the rows' positions in the user's parameters, and `streams` are the
        numbers that they fold into `key`.
        """
        room = max(1, _TABLE_BYTES // max(1, _row_bytes(signature(recipes.take(np.zeros(1, int))))))
        size = 1 << (room.bit_length() - 1)
        # A pilot run takes the first lanes, which should be typical of all the rows.
        shuffled = np.random.default_rng(0).permutation(recipes.count)
        for chosen in np.split(shuffled, range(size, recipes.count, size)):
            slots = _padded(chosen) if recipes.count <= size else np.resize(chosen, size)
            kernels = _kernels(recipes.take(slots))
            self._require_valid(kernels, row_numbers[slots])
            observed = None
            if options.observe is not None:
                observed = jax.tree.map(lambda x, rows=row_numbers[slots]: x[rows], self.parameters)
            kernel = Rows(
                kernels, np.uint32(len(chosen)), streams[slots].astype(np.uint32), observed
            )
            by_lane = options._replace(start=options.start * len(chosen))
            yield (
                chosen,
                Job(kernel, key, n * len(chosen), by_lane, self._subject(row_numbers[chosen])),
            )

    def _require_valid(self, kernels: Stacked, row_numbers: np.ndarray) -> None:
        kernel = kernels.as_one()
        if kernel.valid is None:
            return
        valid = np.broadcast_to(np.asarray(kernel.valid), row_numbers.shape)
        if not valid.all():
            j = int(row_numbers[~valid].min())
            self.model(j)  # The constructor usually raises a more specific error.
            raise ValueError(f"in row {j}, {reason(kernel.fault)}")

    def _subject(self, row_numbers: np.ndarray) -> Subject:
        def name(index: int) -> str:
            return (
                f"sample {index // len(row_numbers)} of row {row_numbers[index % len(row_numbers)]}"
            )

        def advice(index: int) -> str:
            return advice_for(self.model(row_numbers[index % len(row_numbers)]))

        return Subject(name, advice)

    def _trial(self, recipes: Stacked, row_numbers: np.ndarray, steps: int) -> np.ndarray:
        """Return whether each row coalesces within `steps` steps, in a run with a fixed key."""
        key = jax.random.key(_TRIAL_SEED, impl=jax.random.key_impl(self.key))
        met = np.zeros(recipes.count, bool)
        schedule = [steps // _TRIAL_GROWTH**k for k in (2, 1, 0)]
        options = self.options._replace(
            start=0,
            schedule=schedule,
            max_steps=steps + 1,
            patience=WORD,
            progress=False,
            observe=None,
        )
        for chosen, job in self._jobs(
            recipes, row_numbers, key, 1, np.zeros_like(row_numbers), options
        ):
            part = job.empty(job.n)
            with contextlib.suppress(CoalescenceError), job:
                job.fill(part, 0)
            met[chosen] = part.coalesced
        return met

    def _empty(self, job: Job) -> Result:
        require_room(
            job,
            self.count * self.n,
            "Ask for fewer, or pass observe= to keep only a summary of each",
        )
        flat = job.empty(self.count * self.n)
        return jax.tree.map(lambda x: x.reshape(self.count, self.n, *x.shape[1:]), flat)

"""`sample_each`: a model for each row of parameters, all through the one driver."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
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
from jaxcftp.driver.program import signature, size_in_bytes
from jaxcftp.driver.progress import Bar
from jaxcftp.tracing.fresh import Traced, Tracing, types_of
from jaxcftp.tracing.kernels import kernel_of

Build = Callable[[PyTree], Any]  # From a row of parameters to a model.
_TABLE_BYTES = 2**28  # of the rows that one job takes
_TRIAL_SEED = 0x6A09E667  # no usual seed, or a sample's own noise would choose its method
_TRIAL_GROWTH = 4  # from one of a trial's horizons to the next


def sample_each(
    build: Build,
    parameters: PyTree,
    key: KeyLike,
    n: int = 1,
    *,
    max_steps: int = MAX_STEPS,
    batch_size: int | None = None,
    observe: Callable[[Any, Any], Any] | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
) -> Result:
    """Draw `n` exact samples of each of many models, which are compiled once.

    Entry (j, i) depends on model j, `fold_in(key, j)` and i alone. For a user's step, row j is
    `sample(build(row j), fold_in(key, j), n)`.

    Args:
        build: Makes a model of one row. It is traced, so all rows share its graph and shapes.
        parameters: An array with a row for each model, or a pytree of such arrays. A row of a
            DataFrame with named columns is a dict.
        key: A typed key, a legacy key, or an int seed.
        n: How many samples of each model.
        observe: `observe(model, state)`, applied on the device and kept in the state's place.

    The other arguments are those of `sample`.

    Returns:
        A `Result` of NumPy arrays [rows, n, ...].

    Example:
        >>> import jaxcftp, numpy as np
        >>> def build(beta):
        ...     return jaxcftp.Ising(jaxcftp.grid((8, 8), periodic=True), beta)
        >>> jaxcftp.sample_each(build, np.linspace(0.1, 0.3, 5), 0, 10).samples.shape
        (5, 10, 8, 8)
    """
    build = as_function("build", build)
    of_pair = None
    if observe is not None:
        of_pair = Partial(_observed, build, as_function("observe", observe))
    options = Options(
        max_steps=max_steps,
        batch_size=batch_size,
        observe=of_pair,
        devices=devices,
        progress=progress,
    )
    return sample_rows(build, parameters, key, n, options)


def sample_rows(build: Build, parameters: PyTree, key: KeyLike, n: int, options: Options) -> Result:
    """Here `options.observe` takes a pair: a row of parameters, and a state.

    `options.start` is the number of each row's first sample.
    """
    call = _Call(build, _as_rows(parameters), as_key(key), whole("n", n), options)
    if is_traced(call.key):
        raise TypeError("sample_each runs on the host; under jit or vmap use sample_one")
    if call.count * call.n > WORD:
        raise ValueError(f"{call.count:,} rows of {n:,} samples do not fit 32 bits; ask for fewer")
    if isinstance(options.progress, Bar):
        return call.run()
    with Bar(call.count * call.n, show=options.progress) as bar:  # One bar for all the jobs.
        return call._replace(options=options._replace(progress=bar)).run()


def _as_rows(parameters: Any) -> PyTree:
    def is_array(x: Any) -> bool:
        return isinstance(x, list) and not any(isinstance(y, dict) for y in x)

    if is_traced(parameters):
        raise TypeError("sample_each runs on the host; under jit or vmap use sample_one")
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
        raise ValueError("the rows of parameters are of unequal length; pad them to one") from None
    leaves = jax.tree.leaves(arrays)
    if bad := [x.dtype for x in leaves if x.dtype.kind not in "biufc"]:
        raise TypeError(f"parameters must be arrays of numbers, not of {bad[0]}")
    if len({x.shape[:1] for x in leaves}) != 1 or not leaves[0].ndim or not len(leaves[0]):
        raise ValueError(
            "parameters must be arrays with one row for each model, and so of equal length, but "
            f"their shapes are {jax.tree.map(lambda x: str(x.shape), arrays)}"
        )
    return arrays


def _with_labels(x: Any) -> Any:
    """An array; but of a DataFrame with named columns, a dict of them, so that a row has names."""
    if hasattr(x, "columns") and list(x.columns) != list(range(len(x.columns))):
        if len(set(x.columns)) < len(x.columns):
            raise TypeError("parameters has two columns of one name; rename one")
        return {name: np.array(x[name]) for name in x.columns}
    return np.array(x)


def _observed(build: Any, observe: Any, pair: tuple[PyTree, PyTree]) -> PyTree:
    return observe(build(pair[0]), pair[1])


@pytree
class _Recipe:
    """How to make the kernel of one row."""

    recipe: PyTree  # A model whose tables are worked out later, or a kernel that is traced already.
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
def _row_bytes(one_row: tuple[Any, ...]) -> int:
    return size_in_bytes(jax.eval_shape(_kernels, jax.tree.unflatten(*one_row[:2])).own)


def _padded(rows: np.ndarray) -> np.ndarray:
    """To a power of two, so that a similar number of rows compiles nothing."""
    return np.resize(rows, 1 << (len(rows) - 1).bit_length())


class _Call(NamedTuple):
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
                    failure = failure or error  # the other rows can still be finished
                for kept, x in zip(jax.tree.leaves(out), jax.tree.leaves(part), strict=True):
                    by_sample = x.reshape(self.n, len(chosen), *x.shape[1:])
                    kept[members[chosen]] = by_sample.swapaxes(0, 1)
        if failure is not None:
            raise CoalescenceError(str(failure), out)
        assert out is not None
        return out

    def model(self, j: int) -> Any:
        """Of one row, as `sample` would have it."""
        try:
            return self.build(jax.tree.map(lambda x: x[j], self.parameters))
        except (ValueError, TypeError) as error:
            raise type(error)(f"in row {j}, {error}") from error

    def _traced(self) -> tuple[Stacked, Stacked]:
        padded = _padded(np.arange(self.count))
        tree = jax.tree.map(lambda x: x[padded], self.parameters)
        rows = Stacked.split(tree, [True] * len(jax.tree.leaves(tree)), padded.astype(np.uint32))
        row = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape[1:], jax.dtypes.result_type(x)), tree
        )
        try:
            build = Tracing()(Partial(_recipe, self.build, types_of(self.key)), row)
        except Exception as error:
            kernel_of(
                self.model(0), Tracing(self.key)
            )  # if this fails too, its error is the true cause
            raise TypeError(
                "build works on a row of numbers, but not on a traced one. All rows must share "
                "the graph, the shapes and the options, and may differ only in real parameters: "
                "use jax.numpy on the row, and no if, int() or NumPy. Call sample once for each "
                f"graph or shape. ({str(error).splitlines()[0]})"
            ) from error
        found = jax.tree.map(np.asarray, _recipes(build, rows))
        return found[0].take(np.arange(self.count)), found[1].take(np.arange(self.count))

    def _jobs(
        self,
        recipes: Stacked,
        names: np.ndarray,
        key: Array,
        n: int,
        streams: np.ndarray,
        options: Options,
    ) -> Iterator[tuple[np.ndarray, Job]]:
        """Each job, and the places among `recipes` of its rows. `names` are their numbers."""
        room = max(1, _TABLE_BYTES // max(1, _row_bytes(signature(recipes.take(np.zeros(1, int))))))
        size = 1 << (room.bit_length() - 1)
        shuffled = np.random.default_rng(0).permutation(recipes.count)  # for a fair pilot
        for chosen in np.split(shuffled, range(size, recipes.count, size)):
            slots = _padded(chosen) if recipes.count <= size else np.resize(chosen, size)
            kernels = _kernels(recipes.take(slots))
            self._require_valid(kernels, names[slots])
            observed = None
            if options.observe is not None:
                observed = jax.tree.map(lambda x, rows=names[slots]: x[rows], self.parameters)
            kernel = Rows(
                kernels, np.uint32(len(chosen)), streams[slots].astype(np.uint32), observed
            )
            by_lane = options._replace(start=options.start * len(chosen))
            yield chosen, Job(kernel, key, n * len(chosen), by_lane, self._subject(names[chosen]))

    def _require_valid(self, kernels: Stacked, names: np.ndarray) -> None:
        if (valid := kernels.as_one().valid) is not None and not np.all(valid := np.asarray(valid)):
            j = int(names[~np.broadcast_to(valid, names.shape)].min())
            self.model(j)
            raise ValueError(f"in row {j}, {reason(kernels.as_one().fault)}")

    def _subject(self, names: np.ndarray) -> Subject:
        def name(index: int) -> str:
            return f"sample {index // len(names)} of row {names[index % len(names)]}"

        return Subject(name, lambda index: advice_for(self.model(names[index % len(names)])))

    def _trial(self, recipes: Stacked, names: np.ndarray, steps: int) -> np.ndarray:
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
        for chosen, job in self._jobs(recipes, names, key, 1, np.zeros_like(names), options):
            part = job.empty(job.n)
            with contextlib.suppress(CoalescenceError), job:
                job.fill(part, 0)
            met[chosen] = part.coalesced
        return met

    def _empty(self, job: Job) -> Result:
        require_room(job, self.count * self.n, "Ask for fewer, or keep less of each with observe=")
        flat = job.empty(self.count * self.n)
        return jax.tree.map(lambda x: x.reshape(self.count, self.n, *x.shape[1:]), flat)

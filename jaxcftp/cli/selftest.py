"""`jaxcftp selftest`, which checks each sampling kernel on the user's own device.

A kernel passes if its samples fit a known law, and if they *replay*: they come out the same when
they are drawn again from further in the past. The models and their laws are in `trials`.
"""

import platform
import time
import warnings
from argparse import Namespace

import jax
import jaxlib
import numpy as np

import jaxcftp
from jaxcftp.cli.arguments import printable
from jaxcftp.cli.trials import TRIALS, Trial

_SIGNIFICANCE = 1e-6
_SEED = 0
_MOST_ERROR_CHARACTERS = 300
_ROW = "{:<20}{:>9}{:>10}  {:<9}{:>14}  {}"


def run(args: Namespace) -> bool:
    """Print a report, and return whether every kernel passed."""
    if unknown := [name for name in args.only or () if name not in TRIALS]:
        raise ValueError(f"there is no kernel {unknown[0]!r}; choose from {', '.join(TRIALS)}")
    began, devices = time.perf_counter(), jax.local_devices()
    print(f"jaxcftp {jaxcftp.__version__}, JAX {jax.__version__}, jaxlib {jaxlib.__version__}")
    print(f"NumPy {np.__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(f"backend {jax.default_backend()}, {len(devices)} x {devices[0].device_kind}")
    print(_ROW.format("kernel", "samples", "p-value", "replay", "samples/s", "result"), flush=True)
    failed = [name for name in args.only or TRIALS if not _passes(name, TRIALS[name])]
    outcome = "All passed"
    if failed:
        outcome = f"FAILED: {', '.join(failed)}. Do not trust these kernels on this device"
    print(f"{outcome} ({time.perf_counter() - began:.0f} s).")
    return not failed


def _passes(name: str, trial: Trial) -> bool:
    """Test one kernel, and print its row of the report."""
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            p_value, replays, rate = _measure(trial)
    except Exception as error:  # However one kernel fails, the others must still be tested.
        problem = printable(f"{type(error).__name__}: {error}")[:_MOST_ERROR_CHARACTERS]
        print(_ROW.format(name, "", "", "", "", f"FAILED: {problem}"), flush=True)
        return False
    passed = p_value > _SIGNIFICANCE and replays
    figures = f"{trial.n:,}", f"{p_value:.2g}", "same" if replays else "DIFFERS", f"{rate:,.0f}"
    print(_ROW.format(name, *figures, "ok" if passed else "FAILED"), flush=True)
    return passed


def _measure(trial: Trial) -> tuple[float, bool, float]:
    """Return the p-value of the law, whether the samples replay, and the samples per second.

    The replay starts twice as far in the past, and begins at sample 1, which puts each sample in
    another lane. It runs first, so that the timed call does not include compiling.
    """
    model = trial.build()

    def draw(start: int, n: int, horizon: int) -> np.ndarray:
        schedule = [horizon * 4**k for k in range(4)]
        return jaxcftp.sample(
            model, _SEED, n, start=start, schedule=schedule, batch_size=trial.lanes, progress=False
        ).samples

    replayed = draw(1, trial.n // 8, 2 * trial.horizon)
    began = time.perf_counter()
    samples = draw(0, trial.n, trial.horizon)
    rate = trial.n / (time.perf_counter() - began)
    replays = np.array_equal(samples[1 : 1 + len(replayed)], replayed, equal_nan=True)
    return trial.p_value_of(model, samples), replays, rate

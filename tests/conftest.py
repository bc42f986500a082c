import gc
import logging
import os
from pathlib import Path

import hypothesis
import jax
import matplotlib
import pytest

matplotlib.use("agg")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")
jax.config.update("jax_numpy_rank_promotion", "raise")
# JAX caches millions of objects, which the garbage collector would scan again and again.
gc.set_threshold(50_000, 20, 20)


def pytest_configure(config):
    """Compiling is most of the time, so its results are kept for all workers and later runs."""
    # One worker may read what another is still writing. It then compiles for itself.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        for name, value in {
            "jax_compilation_cache_dir": str(config.rootpath / ".jax_cache"),
            "jax_persistent_cache_min_compile_time_secs": 0,
        }.items():
            os.environ[name.upper()] = str(value)
            jax.config.update(name, value)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        quick = item.get_closest_marker("slow_except")
        is_slow_case = quick is not None and item.callspec.id not in quick.args
        if is_slow_case or isinstance(item, pytest.DoctestItem):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def no_unexpected_fallback(caplog):
    """A bug in the rewriter shows only as slowness, so its warning fails the test.

    A test that expects the warning calls `caplog.clear()` once it has seen it.
    """
    yield
    records = caplog.get_records("call")
    ours = [x for x in records if x.name.startswith("jaxcftp") and x.levelno >= logging.WARNING]
    assert not ours, ours[0].getMessage()


@pytest.fixture(scope="session")
def data():
    """Other people's files, which the project does not carry."""
    folder = Path(os.environ.get("JAXCFTP_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("set JAXCFTP_DATA to the folder of real inputs")
    return folder

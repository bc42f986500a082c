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


@pytest.fixture(scope="session")
def data():
    """Other people's files, which the project does not carry."""
    folder = Path(os.environ.get("JAXCFTP_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("set JAXCFTP_DATA to the folder of real inputs")
    return folder

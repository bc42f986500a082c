import os
from pathlib import Path

import jax
import matplotlib
import pytest

matplotlib.use("agg")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def data():
    """Other people's files, which the project does not carry."""
    folder = Path(os.environ.get("JAXCFTP_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("set JAXCFTP_DATA to the folder of real inputs")
    return folder

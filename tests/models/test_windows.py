"""Windows of point processes in the user's own coordinates."""

import types

import numpy as np
import pytest
from matplotlib.path import Path
from scipy import stats

import jaxcftp
from jaxcftp import plot
from tests.models.test_points import draw, patterns
from tests.truth import ALPHA, p_value

OUTER = np.array([(10, -3), (10, -1), (11, -1), (11, -2), (12, -2), (12, -3)])
HOLE = np.array([(10.2, -2.8), (10.8, -2.8), (10.2, -2)])
PLOT = jaxcftp.Polygon(OUTER, [HOLE])


def inside(points):
    return Path(OUTER).contains_points(points) & ~Path(HOLE).contains_points(points)


def test_the_georgii_nguyen_zessin_identity_in_a_polygon():
    """The mean count is the integral of the conditional intensity over the window."""
    model, rng = jaxcftp.Strauss(10, 0.4, 0.2, PLOT), np.random.default_rng(0)
    samples = draw(model, 8000)
    assert inside(np.concatenate(patterns(samples))).all()
    probes = (10, -3) + 2 * rng.random((len(samples), 16, 2))
    near = np.linalg.norm(probes[:, :, None] - samples[:, None, :48], axis=-1) < 0.2
    there = inside(probes.reshape(-1, 2)).reshape(-1, 16)
    for gamma, fits in ((0.4, True), (0.46, False)):
        integrals = 4 * (there * 10 * gamma ** near.sum(-1)).mean(1)
        assert (stats.ttest_1samp(model.count(samples) - integrals, 0).pvalue > ALPHA) == fits
    assert plot.points(samples[0], model).get_xlim() == (10, 12)


@pytest.mark.slow
def test_an_intensity_reads_the_users_coordinates():
    square = {
        "type": "Polygon",
        "coordinates": [[(13, -3, 7), (14, -3, 7), (14, -2, 7), (13, -2, 7)]],
    }
    both = {"type": "GeometryCollection", "geometries": [PLOT.__geo_interface__, square]}
    window = types.SimpleNamespace(__geo_interface__=both)
    model = jaxcftp.Strauss(lambda x: 2.0 * (x[0] > 11), 1, 0.1, window, most_intensity=2)
    counts = np.asarray(model.count(draw(model, 20_000)))
    for mean, fits in ((4, True), (4.15, False)):
        assert (p_value(counts, range(40), stats.poisson.pmf(range(40), mean)) > ALPHA) == fits


@pytest.mark.slow
@pytest.mark.parametrize("periodic", [False, True])
def test_limits_move_the_pattern_and_keep_hard_spheres_apart(periodic):
    at_zero, moved = (
        jaxcftp.Strauss(50, 0, 0.06, window, periodic=periodic)
        for window in ((2, 1), ((100, 102), (-1.5, -0.5)))
    )
    samples = draw(moved, 512)
    assert not np.any(moved.close_pairs(samples))
    differences = abs(samples - (100, -1.5) - draw(at_zero, 512))
    assert np.mean(np.nanmax(differences, (1, 2)) < 1e-5) > 0.9


def test_a_saved_run_tells_polygons_apart(tmp_path):
    jaxcftp.io.sample_to(tmp_path, jaxcftp.Strauss(10, 0.4, 0.2, PLOT), 0, 8000)
    with pytest.raises(ValueError, match="window"):
        jaxcftp.io.sample_to(
            tmp_path, jaxcftp.Strauss(10, 0.4, 0.2, jaxcftp.Polygon(OUTER)), 0, 8000
        )


def test_what_looks_like_a_mistake_draws_a_warning(monkeypatch):
    with pytest.warns(UserWarning, match=r"window=\(\(1, 3\), \(1, 2\)\)") as caught:
        jaxcftp.Strauss(20, 0.5, 0.05, (1, 3, 1, 2))
    assert caught[0].filename == __file__
    monkeypatch.setattr("jaxcftp.driver.job.Job.fill", lambda *_: pytest.fail("sampled"))
    with pytest.raises(RuntimeWarning, match="far too dense.*intensity=0.00729"):
        draw(jaxcftp.Strauss(70, 0.2, 7, (96, 100)))


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: jaxcftp.Polygon([(0, 0), (1, 1), (1, 0), (0, 2)]), "crosses itself"),
        (lambda: jaxcftp.Polygon([(0, 0), (1, 1), (2, 2)]), "no area"),
        (lambda: jaxcftp.Polygon(OUTER.T), "a row"),
        (lambda: jaxcftp.Polygon(OUTER, HOLE), "list of such arrays"),
        (lambda: jaxcftp.Polygon(OUTER, [HOLE + 9]), "outside"),
        (lambda: jaxcftp.Strauss(1, 0, 0.1, PLOT, periodic=True), "cannot wrap"),
        (lambda: jaxcftp.Strauss(1, 0, 0.1, (0, 1, 0, 1)), "or its limits"),
        (lambda: jaxcftp.Strauss(1, 0, 0.1, OUTER), "or a Polygon"),
        (lambda: jaxcftp.Strauss(1, 0, 0.1, {"type": "Point"}), "is a Point"),
        (lambda: draw(jaxcftp.Strauss(0.06, 0, 0.25, 4e6)), "shorter window"),
        (
            lambda: draw(jaxcftp.Strauss(0.01, 0, 5, ((0, 100), (4e6, 4e6 + 100)))),
            r"Subtract \(50, 4000050",
        ),
    ],
)
def test_a_bad_window_is_refused_with_its_reason(build, message):
    with pytest.raises(ValueError, match=message):
        build()

import numpy as np
import pytest

import jaxcftp
from experiments import envelope, exchange, fit, phase_transition, restoration, two_periodic
from experiments.report import Report
from experiments.textbook import coupling, ising, kernels


def fewer_chains(report):
    exchange.run(report, chains=1000, steps=30)


@pytest.mark.parametrize(
    "experiment", [*coupling.ALL, ising.clumping, *kernels.ALL, fewer_chains, restoration.run]
)
@pytest.mark.slow
def test_theory_agrees(experiment, tmp_path):
    report = Report(tmp_path)
    experiment(report)
    assert report.finish() == 0 and list(tmp_path.glob("*.png"))


@pytest.mark.parametrize(
    "check",
    [
        lambda report: report.mean("", [1, 2, 3] * 100, 2.5),
        lambda report: report.near("", float("nan"), 1, 0),
        lambda report: report.fits("", 1e-9),
        lambda report: report.equal("", True, False),
    ],
)
def test_a_disagreement_is_a_failure(check, tmp_path, capsys):
    report = Report(tmp_path)
    check(report)
    assert report.finish() == 1 and "DISAGREES" in capsys.readouterr().out


@pytest.mark.slow
def test_the_phase_transition_on_a_small_scale(tmp_path):
    report = Report(tmp_path)
    phase_transition.run(report, sides=(8,), n=2000)
    assert report.finish() == 0


@pytest.mark.slow
def test_the_fit_matches_its_data(tmp_path):
    data = fit.made_up(spins=4, n=300)
    (tmp_path / "a.csv").write_text("a,b,c,d\n" + "\n".join(",".join(map(str, x)) for x in data))
    (tmp_path / "a.txt").write_text("\n".join("".join(map(str, x)) for x in (data + 1) // 2))
    for name in ("a.csv", "a.txt"):
        np.testing.assert_array_equal(fit.read(tmp_path / name), data)
    fit.run(report := Report(tmp_path), data, steps=100)
    assert report.finish() == 0 and (tmp_path / "fit.png").exists()


@pytest.mark.slow
def test_the_envelope(tmp_path):
    envelope.run(report := Report(tmp_path), n=299)
    assert report.finish() == 0


@pytest.mark.slow
def test_the_phases_of_a_small_two_periodic_diamond(tmp_path):
    two_periodic.run(report := Report(tmp_path), order=12, n=256)
    assert report.finish() == 0


@pytest.mark.slow
def test_too_short_a_horizon_is_an_error_in_the_exchange_algorithm():
    with pytest.raises(jaxcftp.CoalescenceError):
        exchange.posterior_draws(np.ones((4, 4)), 8, 2, [], max_steps=2)

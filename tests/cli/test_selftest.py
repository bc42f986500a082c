"""`jaxcftp selftest` passes here, and fails when a kernel is wrong."""

import itertools

import jax
import pytest

import jaxcftp
from jaxcftp.cli import main, trials
from jaxcftp.driver import workers
from jaxcftp.models.chains import kernels


def test_it_reports_versions_and_rates(capsys):
    assert main(["selftest", "--only", "monotone_chain"]) == 0
    report = capsys.readouterr().out
    assert all(x in report for x in (jax.__version__, jaxcftp.__version__, "samples/s", "passed"))


def test_it_fails_on_a_kernel_whose_noise_is_slightly_biased(monkeypatch, capsys):
    monkeypatch.setattr(workers, "programs_for", lambda _: {})
    fair = kernels.Copies._words
    # One random word in 16 is halved.
    monkeypatch.setattr(
        kernels.Copies, "_words", lambda *args: (x := fair(*args)) >> (x % 16 == 0).astype(x.dtype)
    )
    assert main(["selftest", "--only", "monotone_chain"]) == 1
    assert "FAILED: monotone_chain" in capsys.readouterr().out


def test_it_fails_if_samples_do_not_replay(monkeypatch, capsys):
    sample, seeds = jaxcftp.sample, itertools.count()
    monkeypatch.setattr(jaxcftp, "sample", lambda x, _, n, **kw: sample(x, next(seeds), n, **kw))
    assert main(["selftest", "--only", "monotone_chain"]) == 1
    assert "DIFFERS" in capsys.readouterr().out


@pytest.mark.slow
def test_every_kernel_passes(capsys):
    assert main(["selftest"]) == 0, capsys.readouterr().out
    assert capsys.readouterr().out.count(" ok\n") == len(trials.TRIALS)

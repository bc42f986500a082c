import csv
import errno
import json
import os
import re
import shutil
import tracemalloc
from pathlib import Path

import chex
import jax
import numpy as np
import pytest

import jaxcftp
from jaxcftp import io
from jaxcftp.io.storing import results, runs
from tests.driver.test_driver import biased
from tests.io.begun import BY_VERSION
from tests.truth import urn

CHAIN = jaxcftp.FiniteChain([[0.5, 0.5], [1, 0]], labels=["dry", "wet"])
SAVED = Path(__file__).parent / "saved"


def parts(folder):
    return sorted(folder.glob("part-*"))


def run(folder, n=300, model=CHAIN, key=7, **options):
    return io.sample_to(folder, model, key, n, batch_size=16, **options)


def same_as_sample(folder, n=300):
    np.testing.assert_array_equal(
        io.load(folder).samples, jaxcftp.sample(CHAIN, 7, n, batch_size=16).samples, strict=True
    )


def test_a_run_fills_its_gaps_extends_and_touches_no_finished_part(tmp_path):
    run(tmp_path, 100)
    parts(tmp_path)[1].unlink()
    with pytest.raises(ValueError, match="unfinished"):
        io.load(tmp_path)
    assert 0 < io.load(tmp_path, partial=True).coalesced.sum() < 100
    before = {x: x.stat().st_ino for x in parts(tmp_path)}
    assert run(tmp_path) == range(300) and run(tmp_path, 5) == range(5)
    assert all(x.stat().st_ino == inode for x, inode in before.items())
    same_as_sample(tmp_path)
    middle = np.concatenate([x.samples for x in io.load_parts(tmp_path, start=30, stop=200)])
    np.testing.assert_array_equal(middle, io.load(tmp_path).samples[30:200])


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    def fsync(_, room=iter(range(3))):  # noqa: B008
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space.*run again"):
        patch.setattr(os, "fsync", fsync)
        run(tmp_path)
    assert len(parts(tmp_path)) == 2 and len(list(tmp_path.iterdir())) == 3
    run(tmp_path)
    same_as_sample(tmp_path)


def test_another_model_seed_or_observable_is_named(tmp_path):
    run(tmp_path)
    for options, message in (
        ({"key": 8}, "seed: 7, not 8"),
        ({"model": jaxcftp.FiniteChain([[0.6, 0.4], [1, 0]], labels=["dry", "wet"])}, "its matrix"),
        ({"observe": lambda x: 1 - x}, "different functions"),
    ):
        with pytest.raises(ValueError, match=message):
            run(tmp_path, 400, **options)
    run(tmp_path, key=jax.random.key(7))
    same_as_sample(tmp_path)


def test_a_users_own_step_is_known_by_what_it_computes_and_pytrees_are_kept(tmp_path):
    def model(top):
        return jaxcftp.Monotone(lambda n, key: urn(n, key).clip(0, top), 0, 3, check=False)

    def observe(n):
        return {"n": n, "more": (n > 1, [n / 2])}

    run(tmp_path, 20, model(3), observe=observe)
    with pytest.raises(ValueError, match="different functions"):
        run(tmp_path, 40, model(2), observe=observe)
    run(tmp_path, 40, again := model(3), observe=observe)
    truth = jaxcftp.sample(again, 7, 40, batch_size=16, observe=observe).samples
    chex.assert_trees_all_equal(io.load(tmp_path).samples, truth)


@pytest.mark.parametrize("damage", ["cut", "bit", "shape", "foreign"])
def test_a_damaged_part_is_named(tmp_path, damage):
    run(tmp_path / "a"), run(tmp_path / "b", key=8)
    part = parts(tmp_path / "a")[0]
    data = bytearray(part.read_bytes())
    data[data.index(b"samples.npy") + 200] ^= damage == "bit"
    if damage == "shape":
        data, damage = re.sub(rb"(?<='shape': \()\d", b"0", data, count=1), "bit"
    part.write_bytes(
        {"cut": data[:-30], "bit": data, "foreign": parts(tmp_path / "b")[0].read_bytes()}[damage]
    )
    for call in (io.load, run):
        with pytest.raises(ValueError, match=f"{part.name}.*delete it"):
            call(tmp_path / "a")
    part.unlink()
    run(tmp_path / "a")
    same_as_sample(tmp_path / "a")


def test_other_directories_and_later_formats_are_refused(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(FileExistsError, match="other files"):
        run(tmp_path)
    (tmp_path / "manifest.json").write_text('{"format_version": 99}')
    with pytest.raises(ValueError, match="upgrade"):
        io.load(tmp_path)


def test_what_format_version_1_saved_opens_and_carries_on(tmp_path):
    """The files in `saved` must never be regenerated."""
    truth = json.loads((SAVED / "samples.json").read_text())
    for path in (SAVED / "run", SAVED / "one.npz"):
        result = io.load(path)
        assert result.samples.tolist() == truth and result.coalesced.all() and result.horizon.all()
    shutil.copytree(SAVED / "run", tmp_path / "run")
    manifest = json.loads((SAVED / "run/manifest.json").read_text())
    manifest["versions"]["jax"] = "an earlier one"
    (tmp_path / "run/manifest.json").write_text(json.dumps(manifest))
    graph = jaxcftp.Graph([(0, 1), (1, 2)], weights=[1, -0.5], labels="abc")
    with pytest.warns(UserWarning, match="same law"):
        io.sample_to(
            tmp_path / "run", jaxcftp.Ising(graph, 0.3, [1, 0, 1], method="heat_bath"), 7, 20
        )
    assert io.load(tmp_path / "run").samples[:12].tolist() == truth


@pytest.mark.filterwarnings("ignore:.*same law")
@pytest.mark.slow_except("0.1.0-ising", "0.3.0-monotone")
@pytest.mark.parametrize("version, name", [(v, x) for v in BY_VERSION for x in BY_VERSION[v]])
def test_a_run_that_a_released_version_began_resumes(tmp_path, version, name):
    folder = shutil.copytree(SAVED / "begun" / version / name, tmp_path / "run")
    begun = io.load(folder, partial=True)
    assert begun.coalesced.tolist() == [True] * 4 + [False] * 4
    io.sample_to(folder, BY_VERSION[version][name](), 7, 8)
    np.testing.assert_array_equal(io.load(folder).samples[:4], begun.samples[:4], strict=True)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "_PART_BYTES", 2**18)
    io.sample_to(tmp_path / "warm", CHAIN, 0, 10**5)
    peaks = []
    for n in (10**5, 10**6):
        tracemalloc.start()
        io.sample_to(tmp_path / str(n), CHAIN, 0, n)
        assert sum(len(x.samples) for x in io.load_parts(tmp_path / str(n))) == n
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]


def test_save_keeps_labels_as_text_and_overwrites_nothing(tmp_path):
    result = jaxcftp.Result(np.array([[1, -1, 1, 1]]), np.array([True]), np.array([3]))
    io.save(tmp_path / "a.csv", result, labels=["=1+1", "-2", "@x", 'é, "q"'])
    with open(tmp_path / "a.csv", encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file)) == [["'=1+1", "-2", "'@x", 'é, "q"'], ["1", "-1", "1", "1"]]
    io.save(tmp_path / "a.npz", result)
    with pytest.raises(FileExistsError):
        io.save(tmp_path / "a.npz", result._replace(samples=-result.samples))
    chex.assert_trees_all_equal(io.load(tmp_path / "a.npz"), result)


def test_a_subclass_is_known_by_its_parameters(tmp_path):
    class Mine(jaxcftp.FiniteChain):
        pass

    run(tmp_path, model=Mine([[0.5, 0.5], [1, 0]]))
    with pytest.raises(ValueError, match="its matrix"):
        run(tmp_path, model=Mine([[0.6, 0.4], [1, 0]]))


def test_a_mistyped_n_can_be_taken_back(tmp_path, monkeypatch):
    run(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(runs, "_draw", lambda *_: None)
        run(tmp_path, 4 * 10**9)
    run(tmp_path)
    same_as_sample(tmp_path)


def test_a_file_that_appears_meanwhile_is_kept_and_so_is_ours(tmp_path):
    path = tmp_path / "a.csv"
    with pytest.raises(FileExistsError), results.atomically(path, force=False) as file:
        file.write(b"ours")
        path.write_text("theirs")
    assert path.read_text() == "theirs"
    assert [x.read_text() for x in tmp_path.glob("a.*.csv")] == ["ours"]


def test_bound_parameters_are_compared_even_between_versions(tmp_path, monkeypatch):
    def model(p):
        return jaxcftp.Monotone(jax.tree_util.Partial(biased, p), 0, 3, check=False)

    run(tmp_path, 20, model(0.5))
    monkeypatch.setattr(jax, "__version__", "a later one")
    with pytest.raises(ValueError, match="different values"):
        run(tmp_path, 40, model(0.6))


def test_a_run_follows_a_change_that_no_fingerprint_shows(tmp_path, monkeypatch):
    def step(n, key):
        return jax.random.bernoulli(key, float(os.getenv("CHANCE"))).astype(n.dtype)

    for p in (0, 1):
        monkeypatch.setenv("CHANCE", str(p))
        run(tmp_path / str(p), 20, jaxcftp.Monotone(step, 0, 1, check=False))
        assert (io.load(tmp_path / str(p)).samples == p).all()


def test_saving_keeps_a_link_and_a_mode(tmp_path):
    result = jaxcftp.Result(np.arange(10), np.ones(10, bool), np.ones(10, np.uint32))
    for name in ("a.npz", "a.csv"):
        file, link = tmp_path / name, tmp_path / f"link-{name}"
        file.write_text("old"), file.chmod(0o640), link.symlink_to(name)
        io.save(link, result, force=True)
        assert link.is_symlink() and file.stat().st_mode & 0o777 == 0o640
    assert io.load(tmp_path / "a.npz").samples.tolist() == list(range(10))


@pytest.mark.parametrize("name", ["a.npz", "a.csv"])
@pytest.mark.parametrize(
    "change", [{"samples": np.arange(5)}, {"samples": np.arange(20)}, {"horizon": np.ones(3)}]
)
def test_a_bad_result_never_replaces_a_good_file(tmp_path, name, change):
    result = jaxcftp.Result(np.arange(10), np.ones(10, bool), np.ones(10, np.uint32))
    io.save(tmp_path / name, result)
    good = (tmp_path / name).read_bytes()
    with pytest.raises(ValueError, match="one row for each sample"):
        io.save(tmp_path / name, result._replace(**change), force=True)
    assert (tmp_path / name).read_bytes() == good


def test_a_callback_with_another_law_does_not_continue_a_run(tmp_path):
    def coin(u):
        return np.asarray(u) < p

    def step(n, key):
        up = jax.pure_callback(
            coin, jax.ShapeDtypeStruct((), bool), jax.random.uniform(key), vmap_method="expand_dims"
        )
        return up.astype(n.dtype)

    p, model = 0.1, jaxcftp.Monotone(step, 0, 1, check=False)
    run(tmp_path, 100, model), run(tmp_path, 200, model)
    p = 0.15
    with pytest.raises(ValueError, match="could not be reproduced"):
        run(tmp_path, 300, model)
    assert len(io.load(tmp_path)) == 200


def as_if_begun_by_the_first_version(folder, **changes):
    saved = json.loads((folder / "manifest.json").read_text())
    saved["versions"]["jaxcftp"] = "0.1.0"
    saved["model"].pop("tolerance", None)
    (folder / "manifest.json").write_text(json.dumps(saved | changes))


def test_a_step_is_known_by_its_samples_in_a_later_version(tmp_path):
    def model(p, **options):
        return jaxcftp.Monotone(lambda n, key: biased(p, n, key), 0, 3, check=False, **options)

    run(tmp_path, 100, model(0.5))
    as_if_begun_by_the_first_version(tmp_path, code="of another kind")
    with pytest.raises(ValueError, match="could not be reproduced"):
        run(tmp_path, 200, model(0.55))
    with pytest.raises(ValueError, match="its tolerance is 0.0, not 0.5"):
        run(tmp_path, 200, model(0.5, tolerance=0.5))
    run(tmp_path, 200, model(0.5))
    assert len(io.load(tmp_path)) == 200


def test_a_directory_with_no_sample_blocks_nothing_and_auto_keeps_to_one_with_some(tmp_path):
    lazy = jaxcftp.FiniteChain(CHAIN.matrix, labels=CHAIN.labels, update="lazy")
    with pytest.raises(jaxcftp.CoalescenceError):
        run(tmp_path, 300, max_steps=1)
    run(tmp_path, 100, lazy), run(tmp_path, 200)
    truth = jaxcftp.sample(lazy, 7, 200, batch_size=16).samples
    np.testing.assert_array_equal(io.load(tmp_path).samples, truth)


def test_a_run_that_was_replaced_meanwhile_writes_nothing(tmp_path, monkeypatch):
    def after_another(*args, draw=runs._draw):
        monkeypatch.undo()
        run(tmp_path, key=8)
        draw(*args)

    monkeypatch.setattr(runs, "_draw", after_another)
    with pytest.raises(ValueError, match="seed: 8, not 7"):
        run(tmp_path)
    assert io.load(tmp_path).coalesced.all()


def test_shards_fill_one_run_and_loading_names_those_missing(tmp_path):
    assert run(tmp_path, shard=(2, 4)) == range(150, 225)
    with pytest.raises(ValueError, match=r"in shards 0/4 \(or 4/4\), 1/4, 3/4;"):
        io.load(tmp_path)
    for shard in ("1/4", (3, 4), "4/4"):
        run(tmp_path, shard=shard)
    same_as_sample(tmp_path)
    for shard in ((5, 4), (0, 0), "3", 3):
        with pytest.raises(ValueError, match="shard"):
            run(tmp_path, shard=shard)

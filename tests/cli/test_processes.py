"""Real processes: killed, given several devices, and run in pairs on the loopback address."""

import json
import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import jaxcftp

LINE = "ising --grid 8x8 --periodic --beta 0.3 --method heat_bath --json"
MODEL = jaxcftp.Ising(jaxcftp.grid((8, 8), periodic=True), 0.3, method="heat_bath")
N = 40_000


@pytest.fixture(scope="module")
def truth():
    return jaxcftp.sample(MODEL, 5, N).samples


@pytest.fixture
def start(tmp_path):
    started = []

    def run(*arguments, **more):
        env = {k: x for k, x in os.environ.items() if not k.lower().endswith("_proxy")}
        env = {k: x for k, x in (env | more).items() if x is not None}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(
            subprocess.Popen([sys.executable, *arguments], cwd=tmp_path, env=env, **pipes)
        )
        return started[-1]

    run.command = lambda line, **more: run("-m", "jaxcftp", *f"{LINE} {line}".split(), **more)
    yield run
    for process in started:
        process.kill()
        process.communicate()


def output(process):
    out, err = process.communicate(timeout=300)
    assert process.returncode == 0, err
    return json.loads(out)


def wait_for(folder, pattern, process):
    while not list(folder.glob(pattern)):
        assert process.poll() is None, process.communicate()[1]
        time.sleep(0.005)


@pytest.mark.slow
def test_a_killed_run_carries_on_with_the_seed_that_it_chose(start, tmp_path, cli):
    own_cache = {"JAX_COMPILATION_CACHE_DIR": None, "XDG_CACHE_HOME": str(tmp_path)}
    victim, folder = start.command(f"-n {10 * N} -o run/", **own_cache), tmp_path / "run"
    wait_for(folder, "part-*", victim)
    victim.kill()
    assert victim.wait() < 0 and not jaxcftp.io.load(folder, partial=True).coalesced.all()
    assert any((tmp_path / "jaxcftp").iterdir())
    (folder / ".part-0000000000-0000000001.npz.0a.tmp").write_text("half")
    seed = cli(f"{LINE} -n {10 * N} -o run/")["seed"]
    np.testing.assert_array_equal(
        jaxcftp.io.load(folder).samples, jaxcftp.sample(MODEL, seed, 10 * N).samples
    )
    assert not list(folder.glob(".*"))
    assert "its beta is 0.3, not 0.31" in cli(f"{LINE} --beta 0.31 -o run/", fails=True)


@pytest.mark.slow
def test_two_processes_share_a_run_and_one_finishes_what_they_lost(start, tmp_path, cli, truth):
    def pair(n):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            place = f"--coordinator 127.0.0.1:{probe.getsockname()[1]} --processes 2"
        # With --coordinator, the command binds that address alone and detects no cluster.
        return [start.command(f"-n {n} --seed 5 -o run/ {place} --process-id {i}") for i in (0, 1)]

    folder = tmp_path / "run"
    assert [(x["start"], x["n"]) for x in map(output, pair(N // 2))] == [
        (0, N // 4),
        (N // 4, N // 4),
    ]
    np.testing.assert_array_equal(jaxcftp.io.load(folder).samples, truth[: N // 2])
    first, second = pair(10**7)
    wait_for(folder, "part-0005000000-*", second)
    second.kill(), first.terminate()
    assert second.wait() < 0 and first.wait() == 143
    cli(f"{LINE} -n {N} --seed 5 -o run/")
    found = np.concatenate([x.samples for x in jaxcftp.io.load_parts(folder, stop=N)])
    np.testing.assert_array_equal(found, truth)
    lost = next(jaxcftp.io.load_parts(folder, start=5 * 10**6, stop=5 * 10**6 + 999)).samples
    np.testing.assert_array_equal(lost, jaxcftp.sample(MODEL, 5, N, start=5 * 10**6).samples[:999])


@pytest.mark.slow
def test_in_a_users_cluster_the_quick_wait_for_the_slow_and_sigterm_stops_them(start, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        place = f"127.0.0.1:{probe.getsockname()[1]}"
    code = f"""
import pathlib, sys, time, jax, jaxcftp
me = int(sys.argv[1])
jax.config.update("jax_cpu_collectives_implementation", None)
jax.distributed.initialize(
    "{place}", 2, me, cluster_detection_method="deactivate", coordinator_bind_address="{place}"
)
jax.devices()
chain = jaxcftp.FiniteChain([[0.5, 0.5], [1, 0]])
while me and not list(pathlib.Path("run").glob("part-*")):
    time.sleep(0.1)
jaxcftp.io.sample_to("run", chain, 0, 100)
jaxcftp.io.load("run")  # an error, unless the other has finished
jaxcftp.io.sample_to("long", chain, 0, 2**32)
"""
    first, second = (start("-c", code, str(i)) for i in (0, 1))
    wait_for(tmp_path / "long", "part-0000000000-*", first)
    wait_for(tmp_path / "long", f"part-{2**31}-*", second)
    second.terminate(), first.terminate()
    assert second.wait(60) == -signal.SIGTERM and first.wait(60) < 0


def test_shards_need_a_seed_and_a_directory_and_give_the_samples_of_one(cli, tmp_path, truth):
    assert "--seed" in cli(f"{LINE} --shard 0/2 -o run/", fails=True)
    assert "-o DIR/" in cli(f"{LINE} --shard 0/2 --seed 5", fails=True)
    for k in (1, 0):
        assert cli(f"{LINE} -n {N} --shard {k}/2 --seed 5 -o run/")["start"] == k * N // 2
    np.testing.assert_array_equal(jaxcftp.io.load(tmp_path / "run").samples, truth)


@pytest.mark.slow
def test_several_devices_give_the_samples_of_one(start, tmp_path, truth):
    code = f"""
import json, jax, numpy as np, jaxcftp
from jaxcftp.driver.program import Stage
used, call = set(), Stage.__call__
def spy(self, *args):
    result = call(self, *args)
    used.update(x.id for x in jax.tree.leaves(result)[-1].devices())
    return result
Stage.__call__, report = spy, []
model = jaxcftp.Ising(jaxcftp.grid((8, 8), periodic=True), 0.3, method="heat_bath")
for name, devices in (("all", None), ("last", jax.devices()[2:])):
    np.save(name, jaxcftp.sample(model, 5, {N}, devices=devices).samples)
    report.append(sorted(used))
    used.clear()
print(json.dumps(report))
"""
    assert output(start("-c", code, JAX_NUM_CPU_DEVICES="3")) == [[0, 1, 2], [2]]
    for name in ("all", "last"):
        np.testing.assert_array_equal(np.load(tmp_path / f"{name}.npy"), truth)

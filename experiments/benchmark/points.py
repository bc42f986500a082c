"""The Strauss process, in CPU time for each sample, beside R's spatstat where that is installed."""

import shutil
import subprocess
import time

import jaxcftp
from experiments.benchmark.timing import Bench, Timed, in_new_process, row

_R = """
suppressMessages(library(spatstat.random)); set.seed({seed})
cat(system.time(rStrauss({intensity}, 0.5, {reach}, expand = FALSE, nsim = {n}))[[1]] / {n})
"""
_PEAK = """
import jaxcftp
jaxcftp.sample(jaxcftp.Strauss(2700, 0.5, 0.01, ({side}, {side})), 0, 8)
"""


def _ours(model: jaxcftp.Strauss, n: int) -> Timed:
    def run(seed: int) -> float:
        began = time.process_time()
        jaxcftp.sample(model, seed, n)
        return (time.process_time() - began) / n

    run(0)
    return run


def _spatstat(**values: float) -> Timed:
    return lambda seed: float(
        subprocess.check_output(["Rscript", "-e", _R.format(seed=seed, **values)])
    )


def run(bench: Bench) -> None:
    command = ["Rscript", "-e", "library(spatstat.random)"]
    has_r = shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode
    for intensity, reach, n, theirs, floor in ((100, 0.05, 4096, 500, 3), (2700, 0.01, 128, 3, 30)):
        name = f"Strauss, intensity {intensity}"
        ours = _ours(jaxcftp.Strauss(intensity, 0.5, reach), n)
        if not has_r:
            row(name, f"{bench.medians(ours)[0] * 1e3:.2f} ms", "", "install R's spatstat.random")
            continue
        mine, other = bench.medians(ours, _spatstat(intensity=intensity, reach=reach, n=theirs))
        detail = f"{mine * 1e3:.2f} ms and {other * 1e3:.2f} ms"
        row(f"{name}, over spatstat", f"{other / mine:.1f}x", f"at least {floor}x", detail)
    sides = 1, 10**0.5
    small, large = bench.medians(
        *(_ours(jaxcftp.Strauss(2700, 0.5, 0.01, (x, x)), 32) for x in sides)
    )
    memory = " GB, then ".join(f"{in_new_process(_PEAK.format(side=x))[0]:.2f}" for x in sides)
    row("10x the points", f"{large / small:.1f}x", "at most 15x", f"peak memory {memory} GB")

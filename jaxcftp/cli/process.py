"""Change settings that affect the whole process: signals, JAX's cache, and its cluster.

Only the command line does this. The library leaves such settings to the program that imports it.
"""

import os
import signal
import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax

_KILLED_BY_SIGNAL = 128  # By the shell's convention, the exit status is this plus the signal.


def configure() -> None:
    """Handle SIGTERM, and keep compiled code between runs. Call this before using a device."""
    # Exiting by an exception lets the writers delete their unfinished temporary files.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(_KILLED_BY_SIGNAL + number))
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxcftp")
            # JAX runs the code that it finds here, so other users must not write to it.
            cache.mkdir(0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return  # With no usable home directory, the command runs without a cache.
        jax.config.update("jax_compilation_cache_dir", str(cache))
    # By default JAX keeps only programs that took a second to compile, and most of ours take less.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    # If an entry cannot be read or written, the only cost is compiling again.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def join(args: Namespace) -> tuple[int, int]:
    """Connect to the run's other processes, and return this one's number and their count."""
    options: dict[str, Any] = {}
    if args.coordinator:
        options = {
            "coordinator_address": args.coordinator,
            "coordinator_bind_address": args.coordinator,
            "num_processes": args.processes,
            "process_id": args.process_id,
            "cluster_detection_method": "deactivate",
        }
    # The processes exchange no samples, so they need no sockets for that.
    jax.config.update("jax_cpu_collectives_implementation", None)
    # The preemption service would replace our handler of SIGTERM.
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(**options)
    shard = jax.process_index(), jax.process_count()
    # Disconnect at once, because JAX aborts a cluster soon after one of its processes ends.
    jax.distributed.shutdown()
    return shard

"""What does a GPU's compiler make of it? These figures count work, and nothing runs."""

import importlib.util
import os
import time
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import jaxmcmc as jm
from jaxmcmc.detectors.named import by_name
from jaxmcmc.model.modulation import as_modulation

from .harness import Table
from .hlo import Program
from .systems import System

A100 = f"""
    platform_name: "CUDA"  device_description_str: "NVIDIA A100-SXM4-40GB"
    dnn_version_info {{ major: 9 minor: 10 }}
    gpu_device_info {{
        cuda_compute_capability {{ major: 8 }}
        core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
        device_memory_size: {40 * 2**30}  memory_bandwidth: {1555 * 10**9}
        l2_cache_size: {40 * 2**20}  shared_memory_per_core: {164 * 2**10}
        shared_memory_per_block: {48 * 2**10}  shared_memory_per_block_optin: {163 * 2**10}
        registers_per_core_limit: {2**16}  registers_per_block_limit: {2**16}
        threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
        block_dim_limit_x: {2**31 - 1}  block_dim_limit_y: 65535  block_dim_limit_z: 65535
    }}
"""


def square(n, vectors, points="16-QAM"):
    return System(n, n, points, 0, vectors)


ONE_TILE = [
    ("gibbs", square(10, 2**16, "BPSK"), "hard"),
    ("gibbs", square(50, 2**13, "BPSK"), "hard"),
    ("klein", square(8, 2**14), "hard"),
    ("lmmse", square(16, 2**12), "soft"),
    ("ep", square(16, 2**12), "soft"),
    ("auto", square(4, 2**16), "soft"),
    ("auto", square(16, 2**12), "soft"),
]
MANY_TILES = [
    ("gibbs", square(16, 2**16), "soft"),
    ("auto", square(4, 2**20), "soft"),
    ("auto", square(16, 2**16), "soft"),
    ("auto", square(64, 2**12), "soft"),
    ("auto", square(16, 2**15), "gradient"),
]


def target():
    """JAX's own GPU, or else a description of an A100."""
    if jax.default_backend() == "gpu":
        return jax.devices()[0]
    if importlib.util.find_spec("jax_plugins") is None:
        raise SystemExit("Without a GPU, first run: pip install jax-cuda13-pjrt jax-cuda13-plugin")
    described = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1")
    return described.devices[0]


def compile_for_a_gpu(name, system, output):
    points, device = as_modulation(system.constellation), target()
    options = {"constellation": points, "detector": by_name(name, system.tx, points)}

    def detect(y, h):
        found = jm.detect(y, h, 0.1, soft=output != "hard", **options)
        return found.bits if output == "hard" else found.llr

    function = jax.grad(lambda *x: detect(*x).sum(), (0, 1)) if output == "gradient" else detect
    place = jax.NamedSharding(jax.sharding.Mesh([device], "device"), jax.P())
    dtype, y_shape = np.complex64 if points.is_complex else np.float32, (system.vectors, system.rx)
    inputs = [jax.ShapeDtypeStruct(y_shape + x, dtype, sharding=place) for x in [(), (system.tx,)]]
    began = time.perf_counter()
    with mock.patch.dict(os.environ, JAXMCMC_CROSS_COMPILE="1"):
        compiled = jax.jit(function).lower(*inputs).compile()
    return {
        "detector": name,
        "system": system,
        "output": output,
        "target": device.device_kind,
        "seconds": time.perf_counter() - began,
        "temporary_mib": compiled.memory_analysis().temp_size_in_bytes / 2**20,
    } | Program(compiled.as_text()).work()._asdict()


def program(row):
    return {"program": f"`{row['detector']}`, {System.of(row).shape}, {row['output']}"}


def show_work(rows):
    return [
        program(row)
        | {
            "launches": f"{row['launches']:,}{'' if row['is_fixed'] else '+'}",
            "kB a vector": f"{row['moved'] / System.of(row).vectors / 1e3:,.0f}",
            "compiling, s": f"{row['seconds']:.0f}",
        }
        for row in rows
    ]


def show_memory(rows):
    return [
        program(row)
        | {"vectors": f"{System.of(row).vectors:,}", "MiB": f"{row['temporary_mib']:,.0f}"}
        for row in rows
    ]


TINY = "lmmse", square(2, 64)
TABLES = {
    "work": Table(compile_for_a_gpu, lambda: ONE_TILE, (*TINY, "soft"), show_work),
    "memory": Table(compile_for_a_gpu, lambda: MANY_TILES, (*TINY, "gradient"), show_memory),
}

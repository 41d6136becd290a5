"""What NVIDIA's and Google's compilers make of the product, for an A100 and a TPU v5e.

It needs no device, and it counts work: these are compiler figures, not timings. Run it on Linux, in
an environment of its own, after `pip install . 'jax[tpu]' jax-cuda13-pjrt jax-cuda13-plugin`.
"""

import argparse
import os
import sys
import time

# The TPU library asks a cloud metadata address when it loads, so the run cuts off its own network.
OFFLINE = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",
}
if sys.argv[1:2] != ["--offline"]:
    unshare = ["unshare", "--net", *(["--map-root-user"] if os.geteuid() else [])]
    command = [*unshare, sys.executable, __file__, "--offline", *sys.argv[1:]]
    os.execvpe("unshare", command, os.environ | OFFLINE)
with open("/proc/net/route") as routes:
    if len(routes.readlines()) > 1:
        sys.exit("this process still has a network; run it without --offline")

import equinox as eqx
import jax
import numpy as np
import optax
from common import show
from hlo import Program
from jax.experimental import topologies

import jaxmcmc as jm
from jaxmcmc.detectors.named import by_name
from jaxmcmc.model.modulation import as_modulation
from jaxmcmc.simulation.scoring import count_chunk, draw_chunk
from jaxmcmc.support.names import DETECTORS
from jaxmcmc.tuning.train import train_step

SWEEPS = 100
QAM, BPSK = as_modulation("16qam"), as_modulation("bpsk")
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


def devices():
    gpu = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1")
    tpu = topologies.get_topology_desc("v5e:2x2", "tpu")
    return {"A100": gpu.devices[0], "TPU": tpu.devices[0]}


def compiled(function, inputs, device):
    """The program, and the seconds that tracing and compiling it took."""
    place = jax.NamedSharding(jax.sharding.Mesh([device], "device"), jax.P())
    shapes = [jax.ShapeDtypeStruct(shape, dtype, sharding=place) for shape, dtype in inputs]
    start = time.perf_counter()
    text = jax.jit(function).lower(*shapes).compile().as_text()
    return Program(text), time.perf_counter() - start


def detection(detector, count, rx, tx, points):
    def detect(y, h):
        soft = points.is_complex and not isinstance(detector, jm.SphereDecoder)
        found = jm.detect(y, h, 0.1, constellation=points, detector=detector, soft=soft)
        return jax.tree.leaves(found)

    dtype = np.complex64 if points.is_complex else np.float32
    return detect, [((count, rx), dtype), ((count, rx, tx), dtype)]


def simulation_chunk(ticket):
    drawn = draw_chunk(jm.channels.Gaussian(10, 10), 10.0, ticket, BPSK, 2**18)
    return count_chunk(jm.Gibbs([1, 2.74]), drawn, ticket, BPSK)


def tuning_step(key):
    policy, optimizer = jm.tuning.Policy(), optax.adam(0.1)
    draws = jm.channels.Gaussian(10, 10), np.array(14.0), 2048, BPSK
    stepped = train_step(policy, optimizer.init(policy), optimizer, jm.Gibbs(sweeps=10), draws, key)
    return jax.tree.leaves(eqx.filter(stepped, eqx.is_array))


def sweep_row(n, count, targets):
    job = detection(jm.Gibbs(2.0, SWEEPS), count, n, n, BPSK)
    gpu, tpu = (compiled(*job, device)[0].loop_of_length(SWEEPS) for device in targets.values())
    return {
        "N": n,
        "A100 kernels a sweep": gpu.kernels,
        "fixed length": "yes" if gpu.is_fixed else "no",
        "A100 bytes an update": round(gpu.moved / count / n),
        "TPU cycles an update": f"{tpu.cycles / count / n:.2f}",
    }


def program_row(label, job, targets):
    (gpu, gpu_seconds), (_, tpu_seconds) = (compiled(*job, device) for device in targets.values())
    work = gpu.work()
    print(f"{label}: {gpu_seconds:.0f} s and {tpu_seconds:.0f} s", file=sys.stderr)
    return {
        "program": label,
        "A100 kernels": f"{work.kernels}{'' if work.is_fixed else ' or more'}",
        "solver calls": gpu.solver_calls,
        "A100 compile (s)": round(gpu_seconds),
        "TPU compile (s)": round(tpu_seconds),
    }


def programs():
    for name in DETECTORS:
        if name != "ml":
            yield f"{name}, 4×4", detection(by_name(name, 4, QAM), 4096, 4, 4, QAM)
    for name, rx in [("auto", 16), ("ep", 64), ("lmmse", 64)]:
        yield f"{name}, {rx}×16", detection(by_name(name, 16, QAM), 1024, rx, 16, QAM)
    yield "simulation chunk", (simulation_chunk, [((6,), np.uint32)])
    yield "tuning step", (tuning_step, [((2,), np.uint32)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--offline", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("only", nargs="*", default=[""], help="only programs that start like this")
    only, targets = tuple(parser.parse_args().only), devices()
    if "sweeps".startswith(only):
        rows = [sweep_row(n, count, targets) for n, count in [(10, 2**16), (50, 2**13)]]
        show(f"A Gibbs sweep, as compiled by JAX {jax.__version__}", rows)
    rows = [program_row(label, job, targets) for label, job in programs() if label.startswith(only)]
    if rows:
        show("Whole programs; detectors give soft output for 16-QAM", rows)

"""CPU seconds that a fresh process takes for several first calls, which share their programs."""

from common import machine, race, show, start

BEFORE = """
import time
import jax, jaxmcmc as jm, numpy as np
jax.config.update("jax_enable_compilation_cache", False)

def draw(rx, tx, snr_db):
    rng, noise_var = np.random.default_rng(0), tx / 10 ** (snr_db / 10)
    h, noise = (rng.standard_normal((1000, rx, 2 * n), "f4").view("c8") / 2**0.5 for n in (tx, 1))
    x = rng.choice(np.float32([-3, -1, 1, 3]), (1000, tx, 2)).view("c8") / 10**0.5
    return (h @ x + noise_var**0.5 * noise)[..., 0], h, noise_var

def hard(*problem, soft=False):
    return jax.block_until_ready(jm.detect(*problem, constellation="16qam", soft=soft))

def soft(*problem):
    return hard(*problem, soft=True)

jm.detect, jm.simulate, jax.devices()  # imports do not count
began = time.process_time()
"""
WORK = {
    "8×8, 17 dB: hard, soft, then `simulate`": """
hard(*draw(8, 8, 17)), soft(*draw(8, 8, 17))
jm.simulate("auto", 17, tx=8, constellation="16qam", trials=1000, progress=False)""",
    "soft, 8 streams, rx = 16, 24, 32, 48 and 64": """
[soft(*draw(rx, 8, 23 - 10 * np.log10(rx).item())) for rx in (16, 24, 32, 48, 64)]""",
    "hard, 16×16, 20 dB": "hard(*draw(16, 16, 20))",
    "soft, 16×16, 20 dB": "soft(*draw(16, 16, 20))",
    "soft, 64×16, 6 dB": "soft(*draw(64, 16, 6))",
    "tracing soft 16×16 under `jit`": "jax.jit(soft).trace(*draw(16, 16, 20))",
}


def seconds(work):
    with start(f"{BEFORE}{work}\nprint(time.process_time() - began)") as process:
        return float(process.stdout.read())


if __name__ == "__main__":
    times = race({label: lambda work=work: seconds(work) for label, work in WORK.items()}, 2)
    show(f"{__doc__} {machine()}", [{"work": k, "seconds": f"{x:.1f}"} for k, x in times.items()])

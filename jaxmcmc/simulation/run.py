"""`simulate`: error rates of detectors, on vectors that the devices draw."""

import contextlib
import numbers
import os
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from ..detectors.function import FunctionDetector
from ..engine import platform
from ..engine.dispatch import callers, serial_blas
from ..engine.sharding import apart_from_mesh
from ..model.status import Status
from ..support.checks import whole_number
from . import revisions
from .checkpoint import VECTORS, Checkpoint, Place, Point
from .counter import Counter
from .driver import drive
from .experiment import Experiment
from .results import Results
from .schedule import chunk_size, chunks_per_call
from .study import Study, Submit, checked_budget, distinct_values, grid

_OTHER_STATUS = (
    f"have a status other than OK. Most often, {Status.BUDGET_EXHAUSTED.message}. Above 60 dB, "
    "rounding may also have changed which vector is the best"
)


@apart_from_mesh
def simulate(
    detectors: Any = ("gibbs", "lmmse", "ml"),
    snr_db: Any = None,
    *,
    tx: int | None = None,
    rx: int | None = None,
    constellation: Any = "bpsk",
    channel: Any = None,
    trials: int = 100_000,
    target_errors: int | None = None,
    key: Any = 0,
    out: str | os.PathLike[str] | None = None,
    devices: int | None = None,
    memory: int | None = None,
    progress: bool = True,
    ml_bound: bool = False,
    ebn0_db: Any = None,
    code_rate: float | None = None,
    csi_error: float = 0.0,
    soft: bool = False,
    target_vector_errors: int | None = None,
    prior_information: Any = None,
    time_limit: float | None = None,
    floor: float | None = None,
) -> Results:
    """Measure error rates for every detector at every SNR, on the same draws.

    Args:
        detectors: Names such as "lmmse" or detector instances, in a list, or in a dict that labels
            them. `Gibbs(alpha=[1, 2, 3])` gives a row for each α. One of your own is an `MCMC` with
            your sampler, or a JAX function or Equinox module. That takes `y[batch, rx]`,
            `h[batch, rx, tx]`, a scalar `noise_var` and, if it has that parameter, a `key`. It
            returns `symbols[batch, tx]`, or those and `llr[batch, tx, bits]`.
        snr_db: E‖hx‖²/E‖n‖² in dB, one value or several. By default they are 6, 10 and 14.
        tx: The streams of the default channel, which is i.i.d. Gaussian, and complex if the
            constellation is. By default there are 10.
        rx: Its receive antennas, by default as many as `tx`.
        constellation: As for `jm.detect`.
        channel: An ensemble from `jm.channels`, or your own channels `[..., rx, tx]`.
        trials: The transmitted vectors for each SNR.
        target_errors: End an SNR early, once every row has this many bit errors. One burst can end
            it, so the estimate runs high. Prefer `target_vector_errors`.
        key: A JAX key or an integer seed.
        out: A folder for results.json, results.csv and ber.png. If it holds this same run, the run
            goes on from there, also to more trials or SNRs.
        devices: How many of the local devices to use, by default all, or the one that
            `jax.default_device` has set.
        memory: The bytes for one chunk's draws. It sets the chunk size, and so the random numbers.
        progress: Whether to show a progress bar.
        ml_bound: Whether to count the errors whose answer costs no more than the sent vector. ML
            gets those vectors wrong too, so their rate is a lower bound on its vector error rate.
        ebn0_db: In place of `snr_db`, the energy per data bit over N0 in dB, as Sionna defines it.
        code_rate: The data bits per sent bit, for `ebn0_db`. By default it is 1. Nothing is
            decoded.
        csi_error: The variance of each entry's error in the h that the detectors see. The noise
            variance that they are told includes what this error adds.
        soft: Whether to measure the LLRs' mutual information per bit.
        target_vector_errors: End an SNR early, once every row has this many wrong vectors. With
            `target_errors` too, both must be met.
        prior_information: For an EXIT chart, one value or several from 0 to 1. Each detector gets
            Gaussian a-priori LLRs with this mutual information per bit, and `information` is then
            that of its extrinsic LLRs. A function of your own must take `prior[batch, tx, bits]`.
        time_limit: Stop after the first chunks that end later than this many seconds, and return
            what there is.
        floor: Skip each SNR beyond the first at which every `ber_high` is below this.

    Returns:
        A `Results`, whose `rows` have the counts, rates and 95% intervals for each detector, α and
        SNR.

    Examples:
        >>> results = simulate("lmmse", [0, 10], tx=4, trials=1000, progress=False)
        >>> [(row["snr_db"], row["trials"]) for row in results.rows]
        [(0.0, 1000), (10.0, 1000)]
    """
    has_prior = prior_information is not None
    priors = distinct_values("prior_information", prior_information, 0, 1) if has_prior else [None]
    experiment = Experiment.checked(
        detectors, channel, rx, tx, constellation, key, csi_error, ml_bound, soft, has_prior
    )
    code_rate = _checked_rate(code_rate, ebn0_db)
    data_bits = (code_rate or 1) * experiment.bits_per_vector
    levels = grid(snr_db, ebn0_db, data_bits, experiment.noise_is_complex)
    places = [Place(*level, prior) for level in levels.items() for prior in priors]
    budget = checked_budget(VECTORS, trials, target_errors, target_vector_errors)
    study = _VectorStudy(experiment, places, budget, code_rate, memory, _local_devices(devices))
    results = drive(study, out, progress, time_limit, floor)
    _warn_if_doubtful(results, experiment)
    return results


class _VectorStudy(Study):
    first_step = "compiling"

    def __init__(
        self,
        experiment: Experiment,
        places: list[Place],
        budget: dict[str, Any],
        code_rate: float | None,
        memory: int | None,
        devices: list[Any],
    ) -> None:
        self._memory = None if memory is None else whole_number("memory", memory, 1, 2**36)
        self._experiment, self._devices, self.places = experiment, devices, places
        self.settings = experiment.settings() | {"memory": self._memory, "code_rate": code_rate}
        self.budget = budget | experiment.correlations()
        self.devices, self.threads = len(devices), callers(devices)
        self.series, self.chunk = experiment.series(), chunk_size(experiment, self._memory)

    def empty_point(self, place: Place) -> Point:
        experiment, (snr_db, ebn0_db, prior) = self._experiment, place
        counts = [[0] * (len(VECTORS.counts) + experiment.ml_bound) for _ in self.series]
        losses = [[0.0, 0.0] if is_soft else [] for is_soft in experiment.soft_series()]
        alphas = experiment.formula_alphas(snr_db)
        return Point(snr_db, alphas, counts, 0, ebn0_db, losses, prior_information=prior)

    def changes_since(self, run: Checkpoint) -> list[str]:
        counts = [len(entry.series()) for entry in self._experiment.entries]
        return revisions.changes_since(run, self, self._experiment, counts)

    def take_over(self, run: Checkpoint) -> None:
        revisions.take_over(run, self._experiment, self.settings)

    def chunks_per_round(self, chunk: int) -> int:
        trials = self.budget["trials"]
        return self.devices * chunks_per_call(self._experiment, chunk, trials, self._memory)

    @contextlib.contextmanager
    def counting(self, chunk: int, threads: int) -> Iterator[Submit]:
        pool, per_call = ThreadPoolExecutor(threads), self.chunks_per_round(chunk) // self.devices
        try:
            with serial_blas():
                counter = Counter(self._experiment, chunk, per_call, self._devices, pool)
                self.stats = counter.stats
                yield lambda point, tickets: pool.submit(counter, point, tickets)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def _checked_rate(code_rate: Any, ebn0_db: Any) -> float | None:
    """None for a run by SNR."""
    if ebn0_db is None:
        if code_rate is not None:
            raise ValueError("code_rate only converts ebn0_db; give that in place of snr_db")
        return None
    rate = 1 if code_rate is None else code_rate
    if not (isinstance(rate, numbers.Real) and 1e-6 <= float(rate) <= 1):
        raise ValueError(f"code_rate must be a number from 1e-6 to 1; got {code_rate!r}")
    return round(float(rate), 9)


def _local_devices(count: int | None) -> list[Any]:
    """All of them, unless the caller has chosen one with `jax.default_device`."""
    first = platform.default_device()
    local = sorted(jax.local_devices(backend=first.platform), key=lambda device: device != first)
    if count is None:
        return [first] if platform.chosen_device() else local
    return local[: whole_number("devices", count, 1, len(local))]


def _warn_if_doubtful(results: Results, experiment: Experiment) -> None:
    labels = {row["detector"] for row in results.rows if row["doubtful"]}
    own = {
        entry.label for entry in experiment.entries if isinstance(entry.detector, FunctionDetector)
    }
    kernels = {entry.label for entry in experiment.entries if entry.trace} - own
    device = platform.default_device()
    advice = "; enable jax_enable_x64" if platform.with_float64(device) == device else ""
    causes = {
        "are not finite": labels & own,
        "met a NaN or an impossible move. jm.kernels.check can locate a kernel's": labels & kernels,
        _OTHER_STATUS + advice: labels - own - kernels,
    }
    for cause, some in causes.items():
        if some:
            text = f"some answers of {', '.join(sorted(some))} (see the column 'doubtful') {cause}"
            warnings.warn(text, RuntimeWarning, stacklevel=4)

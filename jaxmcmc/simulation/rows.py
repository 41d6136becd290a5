"""A point's counts as a row of rates and intervals."""

from typing import Any

from ..support.intervals import ber_interval, information_interval
from ..support.names import STATS
from .checkpoint import BLOCKS, Checkpoint, Point, kind_of
from .system import options_by_series, system_columns

Row = dict[str, Any]
# They came after the first columns, whose order programs may rely on.
_LATER = ("prior_information", "ser_low", "ser_high", "ver", "ver_low", "ver_high")


def rows_of(run: Checkpoint) -> list[Row]:
    """As users get them, with the system's columns."""
    system = system_columns(run.settings)
    return [
        {name: value for name, value in row.items() if name != "entry"}
        | {name: value for name, value in system.items() if name not in row or name == "entry"}
        for row in measured_rows(run)
    ]


def measured_rows(run: Checkpoint) -> list[Row]:
    """For tables and curves, where a link's own settings could pass for our columns.

    Each has its detector's options in "entry".
    """
    points = [point for point in run.points if point.trials]
    points.sort(key=lambda point: (point.snr_db, point.prior_information or 0))
    counted = [x for x in STATS if any(x in work for point in points for work in point.work)]
    has_steps = any("steps" in series for series in run.series)
    options = options_by_series(run.settings, run.series)

    def whole(index: int, point: Point) -> Row:
        row = row_of(run, index, point)
        is_early = run.settings.get("ml_bound")
        later = {x: row.pop(x) for x in _LATER if x in row and not (x == "ver" and is_early)}
        row |= {"steps": run.series[index].get("steps")} if has_steps else {}
        row |= {name: point.mean_work(index, name) for name in counted} | later
        return row | {"entry": options[index]}

    return [whole(index, point) for index in range(len(run.series)) for point in points]


def row_of(run: Checkpoint, index: int, point: Point) -> Row:
    return (_of_blocks if kind_of(run.settings) is BLOCKS else _of_vectors)(run, index, point)


def _of_vectors(run: Checkpoint, index: int, point: Point) -> Row:
    series, trials, settings = run.series[index], point.trials, run.settings
    errors, squares, symbol_errors, vector_errors, doubtful, *ml = point.counts[index]
    tx, bits = settings["tx"], settings["bits_per_vector"]
    # The squares of a vector's s wrong symbols are not counted. Two bounds hold for them, as
    # 1 ≤ s ≤ tx in a wrong vector, and as s wrong symbols have b ≥ s wrong bits.
    symbol_squares = min(
        (tx + 1) * symbol_errors - tx * vector_errors, squares - 3 * (errors - symbol_errors)
    )
    optional = {"ebn0_db": point.ebn0_db, "prior_information": point.prior_information}
    return {
        "detector": series["detector"],
        "alpha": series["alpha"] or point.formula_alphas[index],
        "snr_db": point.snr_db,
        **{name: value for name, value in optional.items() if value is not None},
        "trials": trials,
        "bit_errors": errors,
        **_rate("ber", trials, bits, errors, squares),
        **_rate("ser", trials, tx, symbol_errors, symbol_squares),
        "symbol_errors": symbol_errors,
        "vector_errors": vector_errors,
        "doubtful": doubtful,
        "alpha_rule": series["alpha_rule"],
        "sweeps": series["sweeps"],
        **_rate("ver", trials, 1, vector_errors, vector_errors),
        **({"ml_bound": ml[0] / trials} if ml else {}),
        **(_information(point, index, bits) if settings["soft"] else {}),
    }


def _of_blocks(run: Checkpoint, index: int, point: Point) -> Row:
    bits, errors, squares, blocks, block_errors, block_squares = point.counts[index]
    return {
        **run.series[index],
        "ebn0_db": point.ebn0_db,
        **({"snr_db": point.snr_db} if "ldpc" in run.settings else {}),
        "blocks": blocks,
        "block_errors": block_errors,
        **_rate("bler", point.trials, blocks // point.trials, block_errors, block_squares),
        "bits": bits,
        "bit_errors": errors,
        **_rate("ber", point.trials, bits // point.trials, errors, squares),
        "trials": point.trials,
    }


def _rate(name: str, trials: int, each: int, errors: int, squares: int) -> dict[str, float]:
    low, high = ber_interval(trials, each, errors, squares)
    return {name: errors / (trials * each), f"{name}_low": low, f"{name}_high": high}


def _information(point: Point, index: int, bits: int) -> dict[str, float | None]:
    names = "information", "information_low", "information_high"
    if not point.losses[index]:
        return dict.fromkeys(names)
    loss, squares = point.losses[index]
    interval = information_interval(point.trials, bits, loss, squares)
    return dict(zip(names, (1 - loss / (point.trials * bits), *interval), strict=True))

"""Options that several commands turn into the same objects."""

import itertools
from argparse import Namespace
from pathlib import Path

import numpy as np

from .. import channels
from ..channels.transmission import default_size, resolve
from ..files.points import read_points
from ..files.read import read_channels
from ..model.modulation import Constellation, Modulation, as_modulation
from ..support import storage
from . import reported_warnings


def refuse_unused(options: Namespace, names: tuple[str, ...], reason: str) -> None:
    """An option that would have no effect is more likely a mistake than a wish."""
    for name in names:
        if getattr(options, name) is not None:
            raise ValueError(f"--{name.replace('_', '-')} has no effect {reason}")


@reported_warnings()  # at once, and not after a long run
def modulation_from(options: Namespace) -> Modulation:
    given = options.modulation
    streams = given if isinstance(given, tuple) else (given,)
    read = {x: _points_in(x) if isinstance(x, Path) else x for x in dict.fromkeys(streams)}
    return as_modulation([read[x] for x in streams] if isinstance(given, tuple) else read[given])


def _points_in(path: Path) -> Constellation:
    points = read_points(path)
    try:
        constellation = Constellation(points)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    kind, energy = "complex" if np.iscomplexobj(points) else "real", np.mean(np.abs(points) ** 2)
    print(f"Read {path}: {len(points)} {kind} points with a mean energy of {energy:.6g}.")
    return constellation


@reported_warnings()
def channel_from(options: Namespace, points: Modulation) -> channels.Channel:
    if options.channels:
        refuse_unused(options, ("field", "correlation", "rician"), "with --channels")
        layout = options.var, options.axes, options.rx, options.tx
        h, account = read_channels(options.channels, *layout, bool(options.drop_zeros))
        print(account)
        return resolve(h, options.rx, options.tx, points)
    refuse_unused(options, ("var", "axes", "drop_zeros"), "without --channels")
    rx, tx = default_size(options.rx, options.tx, points)
    if options.rician is not None:
        refuse_unused(options, ("correlation",), "with --rician")
        if options.field == "real":
            raise ValueError("--rician gives complex channels; leave out --field real")
        return channels.Rician(rx, tx, options.rician)
    is_complex = options.field == "complex" if options.field else points.is_complex
    if options.correlation is None:
        return channels.Gaussian(rx, tx, is_complex)
    if len(options.correlation) > 2:
        raise ValueError(f"--correlation takes one or two values; got {len(options.correlation)}")
    at_rx, at_tx = options.correlation[0], options.correlation[-1]
    return channels.Kronecker(rx, tx, at_rx, at_tx, is_complex)


def output_folder(options: Namespace, names: list[str]) -> Path:
    """The folder to write `names` in, checked before any computing."""
    numbered = (Path(f"jaxmcmc-{options.command}", str(k)) for k in itertools.count(1))
    folder = options.out or next(path for path in numbered if not path.exists())
    claim([folder / name for name in names], options)
    return folder


def claim(paths: list[Path], options: Namespace) -> None:
    try:
        storage.claim(paths, options.overwrite)
    except FileExistsError as error:
        advice = "" if options.overwrite else ", or pass --overwrite"
        raise FileExistsError(f"{error}{advice}") from None

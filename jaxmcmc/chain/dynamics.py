"""Which chain to analyse: one that updates single sites, or that of a kernel."""

from typing import Any

import equinox as eqx

from ..support.checks import one_of
from ..support.names import ENERGIES, RULES, SCANS
from .hastings import checked_kernel
from .kernel import Kernel
from .state import Scheme

_ALGORITHM_1 = Scheme("random")


class Dynamics(eqx.Module):
    scheme: Scheme = eqx.field(static=True)
    kernel: Kernel | None

    def __init__(
        self, energy: Any = "squared", scan: Any = "random", rule: Any = "gibbs", kernel: Any = None
    ) -> None:
        scan, energy = one_of("scan", scan, SCANS), one_of("energy", energy, ENERGIES)
        self.scheme = Scheme(scan, energy, rule=one_of("rule", rule, RULES))
        self.kernel = None if kernel is None else checked_kernel(kernel)
        if kernel is not None and self.scheme != _ALGORITHM_1:
            raise ValueError("energy, scan and rule are for Gibbs updates, and not for a kernel")

    @property
    def is_sequential(self) -> bool:
        """Only then is the chain not reversible."""
        return self.scheme.scan == "sequential"

    @property
    def unit(self) -> str:
        """What one step is."""
        if self.kernel is not None:
            return "proposals"
        return "sweeps" if self.is_sequential else "updates"

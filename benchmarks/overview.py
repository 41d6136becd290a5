"""The README's figure: the default detector beside ML, EP and LMMSE at 8×8 16-QAM."""

import jaxmcmc as jm
from jaxmcmc import plotting

DETECTORS = {"default": "auto", "EP": "ep", "LMMSE": "lmmse", "ML": "sphere"}

if __name__ == "__main__":
    results = jm.simulate(DETECTORS, range(12, 25, 2), tx=8, constellation="16qam", trials=200_000)
    print(results)
    figure, ax = plotting.new_figure()
    figure.set_size_inches(6.4, 3.4)
    results.plot(ax)
    figure.savefig("overview.png", dpi=100)

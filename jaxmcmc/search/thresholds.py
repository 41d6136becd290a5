"""Every tuned number of the default detector, with its reason.

`python -m benchmarks ml` checks any change against ML.
N counts real transmit dimensions.
"""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Thresholds:
    # --- Sizes

    # Up to this N, a sorted QR costs little, and wide beams do all that chains could.
    few_sites: int = 32
    # Up to this many vectors, a beam of 16 already makes ML's errors …
    few_vectors: int = 2**16
    # … if it can hold every symbol of a stream that the channel hides, as with these many levels.
    few_levels: int = 4
    # From this many levels on, as in 64-QAM, the wide beams would take most of the time. So …
    many_levels: int = 8
    # … the narrow beam is as wide as the list is long, for each this many levels of all sites …
    levels_per_length: int = 64
    # … up to this many times, as its time grows with the square of its width.
    most_lengths: int = 4

    # --- EP

    # How far each update moves the Gaussian approximations. The tree is built after the first
    # update, since bolder ones commit to mistakes that a beam cannot undo. The later ones serve the
    # marginals, and these are the fewest that match `EP()`'s nine small steps at a low SNR.
    ep_steps: tuple[float, ...] = (0.4, 1.0)
    ep_steps_if_large: tuple[float, ...] = (0.4, 0.7, 0.7)
    # A site's least variance, in half spacings squared. With a far lower one, EP can be so sure of
    # a wrong level that the beam drops the sent vector, and the missing mass does not show it.
    least_variance: float = 0.2
    # The same for the later updates of a tall problem, which may end at EP. A higher one would
    # leave interference from sites that are long decided.
    least_variance_if_tall: float = 0.01
    # In the later updates of other systems, it falls in proportion for a site with more than this
    # many times the weakest one's energy …
    strong_site: float = 2.0
    # … down to this.
    least_variance_if_strong: float = 0.002
    # EP is nearly exact if LMMSE leaves every site this share of its matched filter's SNR …
    least_efficiency: float = 0.5
    # … and then no list is needed where its marginals have less entropy than this, in nats.
    sure_entropy: float = 1e-3

    # --- The missing mass: the share of the posterior that a list lacks

    # The paths that a beam drops at one depth weigh about this many times the nearest of them.
    dropped_per_cutoff: float = 6.0
    # A residual this many standard deviations too large shows that the noise was understated.
    most_misfit: float = 3.0

    # --- When to search on

    # A search goes on while it might remove this share of the problem's chance of an error …
    relative_gain: float = 0.04
    # … and this much of a vector error. A failed search costs several times the symbols of an
    # error of ML's, so this keeps the excess to some percent down to a vector error rate of 1e-3.
    least_gain: float = 2e-5
    # With `many_levels`, the share is also taken of the sphere bound on the channel's error rate.
    # This factor on the ball's squared radius raises it, as the gain's estimate is high too.
    ball_share: float = 0.75
    # Both thresholds rise this much with each wide beam, as the next one costs four times as much.
    gain_growth: float = 2.0
    # The estimate can miss a failure. So an answer also gets one wide beam if the χ² test of its
    # residual has a p-value below this.
    suspect_p_value: float = 0.02
    # Where chains follow, they correct a few wrong symbols more cheaply than a wide beam.
    least_gain_before_chains: float = 0.005
    # How many wide beams a problem may get. Their widths are 512, 2,048, 8,192 and so on. The last
    # is for the likes of 16×16 at a Kronecker correlation of 0.9.
    wide_beams: int = 5
    # Beyond `few_sites`. Each further doubling of N leaves one fewer, as chains then do better.
    wide_beams_if_large: int = 3
    # The nodes of the depth-first search that ends `decision="vector"`: some milliseconds' worth.
    exact_nodes: int = 2**17

    # --- The chains

    # Complex chains cost more, so a list that lacks less than this gets not even the cold ones.
    least_mass_for_complex_chains: float = 1e-3
    # The hot ones start at these odds that the list lacks the sent vector. Each round adds as much.
    failure_odds: float = 0.02
    # The residual must also be this many standard deviations above its mean. At a low SNR every
    # list lacks much, but few leave room for a vector that fits far better.
    failure_misfit: float = 0.5
    # The cost must leave room for a prior's penalty too, at this many of its own deviations.
    prior_misfit: float = 1.5
    # This bounds the time of a `y` that no vector explains.
    most_rounds: int = 256

    # --- The decision

    # A list's probabilities are estimates, so only this clear a margin overrules its best vector.
    clear_margin: float = 0.05
    # A list that lacks more than this cannot say which symbols are likeliest, even with a proof.
    most_missing_mass: float = 0.5
    # EP's share of the LLRs is the missing mass, within these bounds. The lower one covers a miss
    # that shows no sign, which would get a huge, wrong LLR.
    ep_share: tuple[float, float] = (1e-3, 0.99)

    # --- Counter-hypotheses, for calls with a prior

    # Their time grows as N³. Beyond this N, the list and EP give calibrated extrinsics alone.
    sites_for_counter_hypotheses: int = 16
    # Each bit's paths. The fewest do for a strong prior; a weak one needs the most.
    counter_paths: tuple[int, int] = (4, 8)
    # Within those bounds, all bits share this many, which keeps a call to three times its time.
    all_counter_paths: int = 224
    # Their tree's Gaussians take no level as more surprising than this, in nats. Firmer ones would
    # hide the vectors that contradict a wrong prior.
    most_surprisal: float = 4.0
    # In a broad posterior, the unlisted vectors weigh up to this many times the last listed one,
    # or as many times as a weak prior allows vectors: one over the chance of its likeliest.
    unlisted_per_last: float = 30.0
    # No such problem ends at EP if the prior takes this many nats from a site's likeliest level …
    most_conflict: float = 6.0
    # … or if a column's squared correlations with the others add up to this.
    most_overlap: float = 0.5

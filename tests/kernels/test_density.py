"""The analyses refuse a kernel whose `log_proposal` is not its density, and pass a right one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from own_kernels import RESAMPLE, Resample

import jaxmcmc as jm
from jaxmcmc.kernels.checking import refuse_false_density
from jaxmcmc.model.inputs import check_inputs

slow = pytest.mark.slow
SMALL = truth.draw(1, 3, 3, 8).problem


class Misstated(Resample):
    """One program serves every kind of mistake, since they are its arrays."""

    stated_loyalty: jax.Array
    scale: jax.Array
    offset: jax.Array
    tilt: jax.Array

    def log_proposal(self, target, prepared, x, new):
        log_q = Resample(self.stated_loyalty).log_proposal(target, prepared, x, new)
        return self.scale * log_q + self.offset + self.tilt * x.sum()


def misstated(stated_loyalty=1.0, scale=1.0, offset=0.0, tilt=0.0):
    return Misstated(*map(jnp.float32, (1.0, stated_loyalty, scale, offset, tilt)))


MISTAKES = {
    "symmetric": misstated(scale=0.0),
    "symmetric and tiny": misstated(scale=0.0, offset=-500.0),
    "too narrow": misstated(stated_loyalty=1.5),
    "a sum that depends on the state": misstated(tilt=-0.5),
    "impossible": misstated(offset=-np.inf),
}


@slow
@pytest.mark.parametrize("sites", [3, 100])
def test_each_mistake_is_found_at_any_size_and_the_right_kernel_passes(sites):
    inputs = check_inputs(*truth.draw(2, sites, sites, 8).problem, "bpsk")
    refuse_false_density(misstated(), inputs, [1.0, 2.0])
    for kernel in MISTAKES.values():
        with pytest.raises(ValueError, match=r"Misstated\.log_proposal is not the density"):
            refuse_false_density(kernel, inputs, 1.0)


@slow
def test_our_kernels_pass_as_a_users_also_with_levels_that_a_site_may_not_take():
    name, snr_db = ("16qam", "bpsk"), 50

    class Own(jm.kernels.Mix):
        pass

    sent = jm.channels.transmit(jm.channels.Gaussian(2, 2, complex=True), snr_db, 3, name)
    kernel = Own([jm.kernels.Klein(), jm.kernels.Langevin(), jm.kernels.Metropolis(), RESAMPLE])
    problem = sent.y, sent.h, sent.noise_var
    matrix = jm.mixing.transition_matrix(*problem, 1, kernel=kernel, constellation=name)
    np.testing.assert_allclose(matrix.sum(-1), 1)


@slow
@pytest.mark.parametrize(
    "analysis",
    [
        jm.mixing.transition_matrix,
        jm.mixing.mixing_time,
        jm.mixing.couple,
        jm.tuning.relaxation_time,
    ],
)
def test_the_analyses_refuse_it(analysis):
    with pytest.raises(ValueError, match="sums to 8"):
        analysis(*SMALL, 1.0, kernel=MISTAKES["symmetric"])


@slow
def test_under_a_trace_an_exact_objective_gives_nan():
    time = jax.jit(lambda kernel: jm.tuning.relaxation_time(*SMALL, 1.0, kernel=kernel))
    assert np.isnan(time(misstated(offset=-0.1))).all() and np.isfinite(time(misstated())).all()


@slow
@pytest.mark.parametrize("infinity", [-np.inf, np.inf])
def test_an_infinite_density_of_the_drawn_move_sets_the_status(infinity):
    class OneWay(Resample):
        def log_proposal(self, target, prepared, x, new):
            return jnp.where(new.sum() > x.sum(), self.loyalty, 0.0)

        def logits(self, target, x):
            return jnp.zeros((len(x), 2))

    with pytest.warns(RuntimeWarning, match="no density"):
        detector = jm.MCMC(OneWay(jnp.float32(infinity)), init=-np.ones(3))
        assert jm.detect(*SMALL, detector=detector).status == jm.Status.NONFINITE_INPUT

"""Every public name says what it takes and returns, and its example is right."""

import dataclasses
import doctest
import importlib.util
import inspect
import re

import pytest

import jaxmcmc as jm

MODULES = jm, jm.chain, jm.channels, jm.kernels, jm.lattice, jm.mixing, jm.theory, jm.tuning
PUBLIC = [getattr(module, name) for module in MODULES for name in module.__all__]
PUBLIC = [x for x in PUBLIC if not inspect.ismodule(x)]
RESULTS = [
    *(jm.Detection, jm.Results, jm.chain.ChainState, jm.channels.Transmission, jm.tuning.Tuned),
    *(jm.lattice.Closest, jm.lattice.Rate, jm.lattice.Reduction, jm.lattice.SuccessRate),
    *(jm.kernels.Target, jm.mixing.LocalMinima, jm.mixing.Coupled, jm.mixing.TimeToSolution),
    *(jm.kernels.Step, jm.mixing.SampledDistance),
]
METHODS = [jm.Results.plot, jm.tuning.Tuned.plot, jm.tuning.Tuned.save, jm.channels.Channel.sample]
METHODS += [jm.kernels.Kernel.prepare, jm.kernels.Kernel.propose, jm.kernels.Kernel.log_proposal]
METHODS += [jm.kernels.Target.log_prob, jm.tuning.Temperature.__call__]
METHODS += [jm.kernels.Sampler.init, jm.kernels.Sampler.step, jm.kernels.Sampler.setup_work]
METHODS += [jm.kernels.Target.nearest, jm.kernels.Target.residual, jm.kernels.Kernel.step_work]
METHODS += [jm.Results.where, jm.mixing.TimeToSolution.plot, jm.mixing.SampledDistance.plot]
METHODS += [x for name, x in vars(jm.mixing.Coupled).items() if name[0] != "_" and x]


def described(thing, section):
    entries = re.search(rf"^{section}:\n((?: .*\n?)*)", inspect.getdoc(thing), re.MULTILINE)
    return re.findall(r"^    (\w+): ", entries[1], re.MULTILINE) if entries else []


def check_arguments_and_result(thing):
    signature = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing)
    assert described(thing, "Args") == [name for name in signature.parameters if name != "self"]
    if signature.return_annotation not in (None, "None"):
        assert "\nReturns:\n" in inspect.getdoc(thing)


@pytest.mark.parametrize(
    "thing",
    [x for x in PUBLIC + METHODS if x not in (*RESULTS, jm.Status)],
    ids=lambda x: x.__name__,
)
def test_it_says_what_it_takes_and_returns(thing):
    check_arguments_and_result(thing)


@pytest.mark.sionna
@pytest.mark.skipif(importlib.util.find_spec("sionna") is None, reason="needs the sionna extra")
@pytest.mark.parametrize("name", jm.sionna.__all__)
def test_a_sionna_block_says_what_it_takes_and_returns(name):
    check_arguments_and_result(block := getattr(jm.sionna, name))
    check_arguments_and_result(block.call if hasattr(block, "call") else block.__call__)


@pytest.mark.parametrize("result", RESULTS, ids=lambda x: x.__name__)
def test_a_result_describes_its_fields(result):
    fields = getattr(result, "_fields", None) or [f.name for f in dataclasses.fields(result)]
    assert described(result, "Attributes") == [name for name in fields if name[0] != "_"]
    assert all(x.__doc__ for x in vars(result).values() if isinstance(x, property))


@pytest.mark.slow
@pytest.mark.parametrize(
    "thing", [x for x in PUBLIC if ">>>" in x.__doc__], ids=lambda x: x.__name__
)
def test_its_example_is_right(thing):
    scope = dict(vars(inspect.getmodule(thing)))
    example = doctest.DocTestParser().get_doctest(thing.__doc__, scope, thing.__name__, None, None)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed

import pytest
import threadpoolctl

from jaxmcmc.engine.dispatch import serial_blas


def test_blas_gets_its_threads_back_when_the_last_caller_leaves():
    def counts():
        pools = threadpoolctl.ThreadpoolController().select(user_api="blas")
        return {pool["num_threads"] for pool in pools.info()}

    first, second = serial_blas(), serial_blas()
    with threadpoolctl.threadpool_limits(2):
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        during = counts()
        second.__exit__(None, None, None)
        if not during:
            pytest.skip("this BLAS has no thread setting")
        assert (during, counts()) == ({1}, {2})

"""Linear algebra that leaves the other cores alone."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from threadpoolctl import threadpool_info, threadpool_limits

import jaxpeak
from jaxpeak._numerics.elimination import positive_inverse, positive_solve, solve


def positive(size):
    factor = np.random.default_rng(size).normal(size=(size, size + 3))
    return factor @ factor.T


@pytest.mark.parametrize("size", [1, 5, 70])
def test_positive_systems(x64, size):
    matrix, vector = positive(size), np.arange(size) + 1.0
    np.testing.assert_allclose(jax.jit(positive_inverse)(matrix), np.linalg.inv(matrix), atol=1e-10)
    found = jax.jit(positive_solve)(matrix, vector)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, vector))


def test_an_indefinite_matrix_gives_nan():
    assert np.isnan(jax.jit(positive_inverse)(np.diag([1.0, -1.0]))).any()


def test_a_general_system_that_needs_pivoting(x64):
    matrix, rhs = np.random.default_rng(0).normal(size=(2, 6, 6))
    np.fill_diagonal(matrix, 0)
    np.testing.assert_allclose(
        jax.jit(solve)(matrix, rhs[:, :2]), np.linalg.solve(matrix, rhs[:, :2])
    )


def test_derivatives_match_finite_differences(x64):
    factor, rhs = np.random.default_rng(1).normal(size=(2, 3, 3))
    both = jax.jit(lambda a, b: solve(a, b) + positive_inverse(a @ a.T + np.eye(3)))
    check_grads(both, (factor, rhs), order=1, eps=1e-6)


def test_a_smooth_trend_makes_no_call_that_lapack_would_thread(line):
    """OpenBLAS threads a triangular solve from 1024 entries, and the curve's has 35 by 35."""

    def equations(jaxpr):
        for equation in jaxpr.eqns:
            yield equation
            for inner in jax.tree.leaves(list(equation.params.values())):
                if hasattr(inner, "eqns"):
                    yield from equations(inner)

    program = jax.make_jaxpr(jaxpeak.fit_trend)(*line[:2])
    solves = [e for e in equations(program) if e.primitive.name in ("triangular_solve", "lu")]
    assert solves and max(e.outvars[0].aval.size for e in solves) < 1024


def test_blas_has_one_thread_during_a_fit_and_its_own_number_after(y):
    def threads():
        return {lib["num_threads"] for lib in threadpool_info() if "numpy" in lib["filepath"]}

    class Watching:
        def __array__(self, *_, **__):
            seen.append(threads())
            return y

    seen, before = [], threads()
    with threadpool_limits(3, "blas"):
        jaxpeak.fit(Watching())
        with pytest.raises(ValueError, match="constant"):
            jaxpeak.fit(np.ones(9))
        assert set().union(*seen) == {1} and threads() == {3}
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(jaxpeak.fit, [y] * 9))
    assert threads() == before

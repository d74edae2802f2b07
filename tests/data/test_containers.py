"""Every entry point against every container: each must see the numbers of a plain array."""

import contextlib
import functools

import astropy.units as u
import chex
import dask.array as da
import dask.dataframe as dd
import jax
import numpy as np
import numpyro.distributions as dist
import optax
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from astropy.nddata import NDDataArray
from astropy.table import MaskedColumn, QTable
from astropy.utils.masked import Masked
from matplotlib.figure import Figure

import jaxpeak

pytestmark = pytest.mark.filterwarnings("ignore::jaxpeak.FitWarning")

VALUES = np.random.default_rng(0).normal([10, 10, 20], [1, 1, 4], (100, 3)).ravel()
HIDDEN = VALUES < 9.5
WITH_NAN = np.where(HIDDEN, np.nan, VALUES)
ADAM = optax.adam(0.05)


def nullable(values, hidden, dtype):
    return pd.Series(np.where(hidden, None, values), dtype=dtype)


CONTAINERS = {
    "numpy.ma": np.ma.masked_array,
    "list of masked": lambda v, m: list(np.ma.masked_array(v, m)),
    "astropy Masked": Masked,
    "astropy MaskedColumn": lambda v, m: MaskedColumn(v, mask=m, unit=u.m),
    "astropy QTable column": lambda v, m: QTable({"a": MaskedColumn(v, mask=m, unit=u.m)})["a"],
    "astropy NDDataArray": lambda v, m: NDDataArray(v, mask=m, unit=u.m),
    "astropy Quantity": lambda v, m: np.where(m, np.nan, v) * u.m,
    "list of Quantities": lambda v, m: list(np.where(m, np.nan, v) * u.m),
    "pandas Float64": functools.partial(nullable, dtype="Float64"),
    "pandas Arrow": functools.partial(nullable, dtype="double[pyarrow]"),
    "pandas objects": lambda v, m: nullable(v, m, "Float64").astype(object),
    "pandas DataFrame": lambda v, m: nullable(v, m, "Float64").to_frame(),
    "Arrow": lambda v, m: pa.array(v, mask=m),
    "Arrow chunks": lambda v, m: pa.chunked_array([pa.array(v, mask=m)]),
    "xarray": lambda v, m: xr.DataArray(v).where(~m),
    "xarray of Dask": lambda v, m: xr.DataArray(v).where(~m).chunk(70),
    "Dask masked": lambda v, m: da.ma.masked_array(da.from_array(v, 70), m),
    "Dask Float64": lambda v, m: dd.from_pandas(nullable(v, m, "Float64"), 3),
    "Dask Arrow": lambda v, m: dd.from_pandas(nullable(v, m, "double[pyarrow]"), 3),
}


@functools.cache
def fitted():
    return jaxpeak.fit(VALUES * u.m)


class Intercepted(Exception):
    """Carries what would have gone to a compiled program."""


def inputs_of(estimator):
    """The estimator, stopped short of its program, so that nothing is compiled."""

    def intercept(_, inputs, **more):
        raise Intercepted(inputs)

    def call(*arguments, **options):
        with pytest.MonkeyPatch.context() as patch, pytest.raises(Intercepted) as caught:
            patch.setattr("jaxpeak._fit.program.answer", intercept)
            patch.setattr("jaxpeak._fit.program.resampled_answers", intercept)
            patch.setattr("jaxpeak._paper.program.answer", intercept)
            estimator(*arguments, **options)
        return caught.value.args[0]

    return call


def bars(y, **options):
    return jaxpeak.plot(fitted(), y, ax=Figure().subplots(), **options).patches[0].get_data()[:2]


def likelihood(y, **options):
    return jaxpeak.log_likelihood(y, {"loc": 10, "scale": 1}, 0.5, **options)


TAKING_WEIGHTS = {
    "fit": inputs_of(jaxpeak.fit),
    "fit_peaks": inputs_of(jaxpeak.fit_peaks),
    "bootstrap": inputs_of(lambda y, **options: jaxpeak.bootstrap(jax.random.key(0), y, **options)),
    "plugin_em": inputs_of(jaxpeak.plugin_em),
    "sequential_em": inputs_of(functools.partial(jaxpeak.sequential_em, n_peaks=2)),
    "gradient_ascent": inputs_of(functools.partial(jaxpeak.gradient_ascent, optimizer=ADAM)),
    "kde": lambda y, **options: jaxpeak.kde(y, **options).table,
    "log_likelihood": likelihood,
    "plot": bars,
}
TAKING_VALUES = TAKING_WEIGHTS | {
    "fit with an axis": inputs_of(functools.partial(jaxpeak.fit, axis=None)),
    "q_values": lambda y: fitted().q_values(y),
    "membership": lambda y: fitted().membership(y),
    "peak.cdf": lambda y: fitted().peak.cdf(y),
    "background.log_prob": lambda y: fitted().background.log_prob(y),
    "mixture.log_prob": lambda y: fitted().mixture.log_prob(y),
    "mixture.cdf": lambda y: fitted().mixture.cdf(y),
}


def assert_same(found, expected):
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_array_equal(np.ravel(one), np.ravel(other))


@pytest.mark.parametrize("entry", TAKING_VALUES)
def test_values_in_every_container(entry):
    call = TAKING_VALUES[entry]
    expected = call(WITH_NAN)
    for name, container in CONTAINERS.items():
        with noted(name):
            assert_same(call(container(VALUES, HIDDEN)), expected)


@pytest.mark.parametrize("option", ["weights", "counts"])
@pytest.mark.parametrize("entry", TAKING_WEIGHTS)
def test_weights_in_every_container(entry, option):
    call, amounts = TAKING_WEIGHTS[entry], 1.0 + np.arange(VALUES.size) % 3
    expected = call(WITH_NAN, **{option: np.where(HIDDEN, np.nan, amounts)})
    for name, container in CONTAINERS.items():
        with noted(name):
            assert_same(call(WITH_NAN, **{option: container(amounts, HIDDEN)}), expected)


@contextlib.contextmanager
def noted(container):
    try:
        yield
    except Exception as error:
        error.add_note(f"With the container {container!r}.")
        raise


@pytest.mark.parametrize("container", ["Dask masked", "Dask Arrow", "astropy Masked"])
def test_masks_of_a_large_sample(container):
    values, hidden = np.tile(VALUES, 70), np.tile(HIDDEN, 70)
    assert jaxpeak.fit(CONTAINERS[container](values, hidden)).n == np.sum(~hidden)


@pytest.mark.parametrize(
    "options",
    [
        lambda of: {"near": of(20), "bandwidth": of(2), "resolution": of(0.5)},
        lambda of: {"bounds": (of(1), of(50))},
        lambda of: {"bounds": of(np.array([1, 50]))},
        lambda of: {"family": jaxpeak.Family(dist.Normal, scale=of(2), start={"loc": of(9)})},
    ],
)
def test_options_are_converted_to_the_unit_of_the_sample(options):
    found = TAKING_VALUES["fit"](VALUES * u.m, **options(lambda x: x / 1000 * u.km))
    chex.assert_trees_all_close(found, TAKING_VALUES["fit"](VALUES, **options(lambda x: x)))


def test_results_are_plain_numbers_in_the_unit_of_the_sample():
    fit = fitted()
    assert type(fit.loc) is np.float64 and fit.loc == jaxpeak.fit(VALUES).loc
    for method in fit.membership, fit.peak.cdf, fit.mixture.cdf, jaxpeak.kde(VALUES * u.m).cdf:
        np.testing.assert_allclose(method([1000, 2000] * u.cm), method([10, 20]), rtol=1e-6)


def test_units_that_do_not_match_are_refused():
    with pytest.raises(ValueError, match="near is in s, but m is needed"):
        jaxpeak.fit(VALUES * u.m, near=3 * u.s)
    with pytest.raises(ValueError, match="near is in m, but the sample has no unit"):
        jaxpeak.fit(VALUES, near=3 * u.m)

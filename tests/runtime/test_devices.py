"""Batches that are sharded over devices are fitted where they lie."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import slow
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from problems import SCENARIOS

import jaxpeak
from jaxpeak._numerics.loop import iterate
from jaxpeak._runtime.batching import batchable
from jaxpeak._runtime.devices import on_any_mesh

BY_ROW = PartitionSpec("rows")


def lay_out(way, function, rows, shape=(4,)):
    """The compiled batch, and its rows on the devices."""
    kind = AxisType.Auto if way == "auto" else AxisType.Explicit
    mesh = jax.make_mesh(shape, ("rows", "spare")[: len(shape)], axis_types=(kind,) * len(shape))
    rows, batch = jax.device_put(rows, NamedSharding(mesh, BY_ROW)), jax.vmap(function)
    if way == "shard_map":
        batch = jax.shard_map(batch, mesh=mesh, in_specs=BY_ROW, out_specs=BY_ROW)
    return jax.jit(batch).lower(rows).compile(), rows


def assert_fitted_in_place(program, found):
    assert not re.search("all-gather|all-to-all|collective-permute", program.as_text())
    assert {len(shard.data) for shard in found.addressable_shards} == {len(found) // 4}


@on_any_mesh
def halvings(row):
    """In small, what an estimator does: a search, and a loop from a constant start."""

    def loop(x):
        return iterate(lambda s: (s / 2, s <= 2), x, 100).iterations

    return batchable(loop)(row[jnp.searchsorted(np.float32([0.5, 1e9]), row[0])])


@pytest.mark.parametrize("shape", [(4,), (2, 2)])
@pytest.mark.parametrize("way", ["explicit", "auto", "shard_map"])
def test_each_device_loops_over_its_own_rows(way, shape):
    rows = np.arange(3, 3 + 24 * 2, dtype=np.float32).reshape(24, 2)
    program, placed = lay_out(way, halvings, rows, shape)
    np.testing.assert_array_equal(program(placed), np.ceil(np.log2(rows[:, 1])))
    loops = [line for line in program.as_text().splitlines() if " while(" in line]
    assert loops and not any("[24" in line for line in loops)


def line_through(y):
    return jaxpeak.fit_trend(np.linspace(0, 1, y.size), y, model="linear")


@pytest.mark.parametrize(
    "case",
    slow(
        (jaxpeak.fit, "explicit"),
        (jaxpeak.fit, "shard_map"),
        (jaxpeak.plugin_em, "explicit"),
        (jaxpeak.plugin_em, "shard_map"),
        (line_through, "shard_map"),
    ),
    ids=lambda case: f"{case[0].__name__}-{case[1]}",
)
def test_a_sharded_batch_agrees_with_single_fits(case):
    (estimator, way), problem = case, SCENARIOS["diffuse_minority"]._replace(n=500)
    rows = np.float32([problem.sample(seed) for seed in range(8)])
    program, placed = lay_out(way, estimator, rows)
    fits = program(placed)
    assert_fitted_in_place(program, fits.mass)
    np.testing.assert_allclose(fits.mass, [estimator(row).mass for row in rows], atol=3e-3)

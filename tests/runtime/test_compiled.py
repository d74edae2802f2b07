"""Programs that outlive their process: never stale, never trusted blindly, never in the way."""

import errno
import gc
import logging
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxpeak
from jaxpeak._family.probe import spec_of
from jaxpeak._fit.program import FitSettings
from jaxpeak._runtime import batching, compiled, store


class Settings(NamedTuple):
    power: int
    is_built_in: bool = True


@compiled.cached_program
def raised(settings, x):
    return jnp.sort(x) ** settings.power


X = np.array([3, 1, 2], np.float32)


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv(store.VARIABLE, str(tmp_path / "programs"))
    return tmp_path / "programs"


@pytest.fixture
def compiles(home, monkeypatch, caplog):
    """Whether a call in a new process would compile. It must give the right answer either way."""

    def call(settings=Settings(2), x=X):  # noqa: B008
        monkeypatch.setattr(compiled, "_programs", {})
        caplog.clear()
        with caplog.at_level(logging.INFO, "jaxpeak"):
            np.testing.assert_allclose(raised(settings, x), np.sort(x) ** settings.power)
        return "Compiling" in caplog.text

    return call


def test_a_second_process_loads_what_the_first_compiled(compiles, home):
    assert [compiles(), compiles()] == [True, False]
    assert home.stat().st_mode & 0o077 == 0 and len(list(home.iterdir())) == 1


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(compiled, "_SOURCE", "other"),
        lambda patch: patch.setattr(jax, "__version__", "0"),
        lambda patch: patch.setattr(compiled.jaxlib, "__version__", "0"),
        lambda patch: patch.setattr(numpyro, "__version__", "0"),
        lambda patch: patch.setattr(compiled, "_processor", lambda: "other"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    ],
    ids=["source", "jax", "jaxlib", "numpyro", "processor", "flags"],
)
def test_the_key_follows_the_installation(compiles, monkeypatch, change):
    compiles()
    change(monkeypatch)
    assert compiles()


def test_the_key_follows_the_options_the_shapes_and_the_precision(compiles):
    assert compiles() and compiles(Settings(3)) and compiles(x=X[:2])
    assert compiles(x=X.astype(np.int32))
    with jax.enable_x64(True):
        assert compiles()
    with jax.default_matmul_precision("bfloat16"):
        assert compiles()
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        assert not compiles()


def test_the_digest_follows_every_file(tmp_path):
    (tmp_path / "inner").mkdir()
    digests = set()
    for name, text in ("a.py", "x = 1"), ("inner/b.py", "y = 1"), ("inner/b.py", "y = 2"):
        (tmp_path / name).write_text(text)
        digests.add(compiled.source_digest(tmp_path))
    assert len(digests) == 3
    assert compiled.source_digest(Path(jaxpeak.__file__).parent) == compiled._SOURCE


def test_a_users_own_code_is_never_kept(compiles, home):
    class Normal(dist.Normal):
        __module__ = dist.Normal.__module__

    plain = FitSettings(spec_of(dist.Normal), "gaussian", False, 0, False)
    assert plain.is_built_in and not plain._replace(has_optimiser=True).is_built_in
    assert not plain._replace(spec=spec_of(Normal)).is_built_in
    assert compiles(Settings(2, False)) and compiles(Settings(2, False)) and not home.exists()


def test_the_description_of_a_fit_names_all_its_options():
    plain = FitSettings(spec_of(dist.Normal), "gaussian", False, 0, False)
    changes = [{"kernel": "triweight"}, {"peaks": 2}, {"exactly": True}]
    changes += [{"spec": spec_of(dist.Cauchy)}, {"spec": spec_of(dist.Normal, ("loc",))}]
    assert len({compiled.key_of(plain._replace(**change)) for change in [{}, *changes]}) == 6


@pytest.mark.parametrize(
    "spoil", [lambda b: b[:-9], lambda b: b"", lambda b: b[:99] + b"?" + b[99:]]
)
def test_a_corrupt_file_is_compiled_again(compiles, home, spoil):
    compiles()
    (path,) = home.iterdir()
    path.write_bytes(spoil(path.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


@pytest.mark.parametrize("mode", [0o770, 0o707])
@pytest.mark.parametrize("which", ["folder", "file"])
def test_what_others_can_write_is_not_loaded(compiles, home, which, mode):
    compiles()
    (home if which == "folder" else next(home.iterdir())).chmod(mode)
    assert compiles()


def test_another_users_folder_is_not_loaded(compiles, monkeypatch):
    compiles()
    monkeypatch.setattr(os, "getuid", lambda own=os.getuid(): own + 1)  # noqa: B008
    assert compiles()


def test_the_store_can_be_turned_off_or_be_out_of_reach(compiles, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    for place in "off", str(tmp_path / "file" / "programs"):
        monkeypatch.setenv(store.VARIABLE, place)
        assert compiles() and compiles()


def test_the_note_says_why_nothing_is_kept(compiles, home, caplog, monkeypatch):
    def refuse(**_):
        raise OSError(errno.EROFS, "Read-only file system")

    assert compiles() and "start at once" in caplog.text
    monkeypatch.setattr(store.tempfile, "TemporaryFile", refuse)  # The root user ignores modes.
    assert not compiles()
    assert compiles(Settings(3)) and "cannot be written to (Read-only" in caplog.text
    home.chmod(0o770)
    assert compiles() and f"others can write to {home}" in caplog.text


def test_a_jax_without_the_experimental_call(compiles, monkeypatch):
    compiles()
    monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    assert compiles()


def test_the_folder_is_bounded_and_keeps_what_is_in_use(home, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 3500)
    for age, key in enumerate("abc"):
        store.save(key, bytes(1000))
        os.utime(home / f"{key}.jaxpeak", (age, age))
    (home / "notes.txt").write_text("Not ours.")
    store.load("a")
    store.save("d", bytes(1000))
    assert sorted(path.stem for path in home.iterdir()) == ["a", "c", "d", "notes"]


def test_writers_at_once_never_show_half_a_file(home):
    def write_and_read(i):
        store.save("key", bytes([i]) * 300_000)
        return len(set(store.load("key")))

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, range(40))) == {1}


def test_many_programs_do_not_pile_up_in_memory(monkeypatch):
    monkeypatch.setattr(compiled, "_programs", {})
    monkeypatch.setattr(compiled, "_PROGRAMS_IN_MEMORY", 2)
    backend = jax.local_devices()[0].client
    before = len(backend.live_executables())
    for power in range(8):
        raised(Settings(power, False), X)
    gc.collect()
    assert len(backend.live_executables()) <= before + 2


@pytest.mark.slow
def test_a_new_process_starts_from_the_kept_program():
    def run():
        command = [sys.executable, "-m", "jaxpeak", "--demo"]
        return subprocess.run(command, capture_output=True, text=True, check=True)

    first, second = run(), run()
    assert "Compiling" not in second.stderr and first.stdout == second.stdout
    assert "converged" in second.stdout and "overlaps" not in second.stdout


def halvings(x):
    return jax.lax.while_loop(lambda s: s[0] > 1, lambda s: (s[0] / 2, s[1] + 1), (x, 0))[1]


@pytest.mark.parametrize("lockstep", [False, True])
@pytest.mark.parametrize("size", [3, 101])
def test_a_batch_is_the_same_in_lockstep_and_dealt_out(monkeypatch, lockstep, size):
    monkeypatch.setattr(batching, "_in_lockstep", lambda: lockstep)
    x = np.arange(2.0, 2 + 2 * size).reshape(2, size)
    function = batching.batchable(lambda x, offset: halvings(x + offset))
    found = jax.vmap(jax.vmap(function, (0, None)), (0, None))(x, 0.5)
    np.testing.assert_array_equal(found, np.ceil(np.log2(x + 0.5)))

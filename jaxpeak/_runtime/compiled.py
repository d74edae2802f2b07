"""Programs for concrete data: compiled once, kept on disk, and held in memory in small numbers.

`cached_program` takes a function of settings and inputs, and gives one that looks for its program
in memory, then on disk, and only then compiles. The manual explains it in docs/performance.md,
under "Compilation".
"""

import contextlib
import functools
import hashlib
import logging
import operator
import os
import pickle
import platform
import re
import sys
import threading
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import numpyro

from jaxpeak._runtime import store
from jaxpeak._runtime.arrays import is_traced

logger = logging.getLogger("jaxpeak")

# Each program holds up to 2,000 memory mappings, and Linux ends a process at 65,530.
_PROGRAMS_IN_MEMORY = 12
# XLA's older code generator takes a third less time for these many small kernels, and its code is
# as fast with wide vectors. It is gone from jax 0.11.
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
if jax.__version_info__ < (0, 11):
    _CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False
# These settings of JAX do not change a program on one device. They say where things are kept or
# logged, which implicit promotions are refused, and how many more devices there are.
_IRRELEVANT = re.compile("cache|_log|traceback|explain|numpy_(rank|dtype)_promotion|num_cpu_dev")

# These are the programs in memory, with the most recently used one last.
_programs: dict[Any, Any] = {}
_lock = threading.RLock()


def source_digest(package: Path) -> str:
    """Return a digest that changes with any of the package's source."""
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        digest.update(path.relative_to(package).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


# The digest is taken at import, so that it describes the code that runs even if the files change
# later. A package without readable source, as in a zip file, cannot be told from another version.
_PACKAGE = Path(__file__).parent.parent
_SOURCE = source_digest(_PACKAGE) if (_PACKAGE / "__init__.py").is_file() else None


@functools.cache
def _processor() -> str:
    """Return the processor's model and instruction sets, for which the code is generated."""
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0]
        return "".join(
            re.findall(r"(?im)^(?:model|vendor|flags|features|cpu (?:part|impl)).*", first)
        )
    # Elsewhere the model is hard to learn, so programs stay with the machine that made them.
    return f"{platform.processor()} {platform.node()}"


@functools.cache
def _relevant(names: tuple[str, ...]) -> tuple[str, ...]:
    """Return those names of JAX's settings that can change a program."""
    return tuple(name for name in names if not _IRRELEVANT.search(name))


def _settings_of_jax() -> tuple[tuple[str, ...], str]:
    """Return the names of the settings that can change a program, and their values as text."""
    values = jax.config.values
    names = _relevant(tuple(values))
    return names, repr(operator.itemgetter(*names)(values))


def key_of(description: Any) -> str:
    """Return a name that changes with everything that decides the program described."""
    device = jax.local_devices()[0]
    parts = (
        description,
        _SOURCE,
        [module.__version__ for module in (jax, jaxlib, np, numpyro)],
        sys.version,
        (platform.system(), platform.machine(), _processor()),
        (device.platform, device.device_kind, device.client.platform_version),
        os.environ.get("XLA_FLAGS"),
    )
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _load(key: str) -> Any:
    """Return the program that was saved under `key`, or None if it cannot be loaded."""
    with contextlib.suppress(Exception):  # The call is experimental, and may change or go.
        from jax.experimental.serialize_executable import deserialize_and_load

        content = store.load(key)
        if content is not None:
            # JAX binds LAPACK only when it first lowers a call to it. Without that, a run crashes.
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
            code, input_tree, output_tree = pickle.loads(content)
            return deserialize_and_load(
                code, input_tree, output_tree, None, jax.local_devices()[:1]
            )
    return None


def _save(key: str, program: Any) -> None:
    """Keep the program on disk under `key`, if that is possible.

    This must come before the program's first run, after which its sorts cannot be saved.
    """
    with contextlib.suppress(Exception):
        from jax.experimental.serialize_executable import serialize

        store.save(key, pickle.dumps(serialize(program)))


def _compile(function: Callable[[Any], Any], inputs: Any, to_save: bool) -> Any:
    """Return `function`, compiled for inputs of these shapes and types."""
    if to_save:
        # A program out of JAX's own cache would be saved without its code. A new name misses it.
        function.__name__ = f"jaxpeak_{uuid.uuid4().hex}"
    lowered = jax.jit(function).lower(inputs)
    if jax.default_backend() == "cpu":
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # An option that XLA has dropped.
            return lowered.compile(_CPU_OPTIONS)
    return lowered.compile()


def _loaded_or_compiled(function: Any, settings: Any, inputs: Any, name: Any) -> Any:
    """Return the program from disk if it is there. Otherwise compile it, and try to save it."""
    # `obstacle` is the reason why the program cannot be kept on disk, or None if it can.
    if not settings.is_built_in:
        obstacle: str | None = "it holds code of your own"
    elif _SOURCE is None:
        obstacle = "jaxpeak's source cannot be read"
    else:
        program = _load(key_of(name))
        if program is not None:
            return program
        obstacle = store.obstacle()
    later = f"It cannot be kept: {obstacle}." if obstacle else "Later runs will start at once."
    logger.info("Compiling, which takes some seconds. %s", later)
    # The lambda is a new function, so that JAX's own caches let go of it when this cache does.
    program = _compile(lambda inputs: function(settings, inputs), inputs, to_save=not obstacle)
    if not obstacle:
        _save(key_of(name), program)
    return program


def _is_plain_call(inputs: Any) -> bool:
    """Return whether the program would run as it is, on the default device.

    Any other call is left to `jax.jit`, which knows about tracing, placement and debugging.
    """
    config: Any = jax.config
    placed = config.jax_default_device is not None or not jax.sharding.get_abstract_mesh().empty
    return not (is_traced(inputs) or placed or config.jax_disable_jit or config.jax_debug_nans)


def cached_program(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Return `function(settings, inputs)` compiled as by `jax.jit`, with static settings.

    The program outlives the process if `settings.is_built_in`, since `repr(settings)` then says all
    about it.
    """
    jitted = jax.jit(function, static_argnums=0)

    @functools.wraps(function)
    def call(settings: Any, inputs: Any) -> Any:
        if not _is_plain_call(inputs):
            return jitted(settings, inputs)
        leaves, tree = jax.tree.flatten(inputs)
        leaves = [np.asarray(leaf) for leaf in leaves]
        inputs = jax.tree.unflatten(tree, leaves)
        shapes = tuple((x.shape, x.dtype) for x in leaves)
        name = function.__module__, function.__name__, settings, tree, shapes, _settings_of_jax()
        with _lock:
            # Taking a program out and putting it back marks it as the most recently used.
            program = _programs.pop(name, None)
            if program is None:
                program = _loaded_or_compiled(function, settings, inputs, name)
            _programs[name] = program
            if len(_programs) > _PROGRAMS_IN_MEMORY:
                del _programs[next(iter(_programs))]
        return program(inputs)

    return call

"""A small network trained with `peak_loss` and with its peers: the errors, and a step's cost."""

import functools

import contamination
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import study

import jaxpeak

KEY = 2721  # No constant was chosen on these seeds.
ROWS, BATCH, STEPS, WIDTH, SCALE = 2000, 128, 4000, 32, 0.2
PLACES = np.linspace(-0.98, 0.98, 400)


def wave(x):
    return np.sin(4 * x) + 0.5 * x


# Clean data that a robust loss could mistake for outliers: the curve, and the noise's scale.
FEATURES = {
    "narrow bump": (lambda x: wave(x) + 2 * np.exp(-(((x - 0.3) / 0.04) ** 2) / 2), lambda x: 1),
    "jump": (lambda x: wave(x) + 2 * (x > 0.3), lambda x: 1),
    "varying noise": (wave, lambda x: np.exp(1.5 * x)),
}


def robust_scale(residuals):
    return jax.lax.stop_gradient(1.4826 * jnp.median(jnp.abs(residuals)))


def tukey(residuals, _):
    scale = 4.685 * robust_scale(residuals)
    return scale * (1 - (1 - jnp.minimum((residuals / scale) ** 2, 1)) ** 3)


def with_wide_normal(residuals, extra):
    peak = dist.Normal(0, jnp.exp(extra[0])).log_prob(residuals) + jax.nn.log_sigmoid(1 + extra[1])
    wide = dist.Normal(extra[2], 3 * jnp.exp(extra[3])).log_prob(residuals)
    return -jnp.logaddexp(peak, wide + jax.nn.log_sigmoid(-1 - extra[1]))


def of_residuals(loss):
    return lambda predictions, targets, extra: loss(targets - predictions, extra)


# Each takes the residuals, and four further parameters that it may learn.
PEERS = {
    "Squared": lambda r, _: r**2,
    "Absolute": lambda r, _: jnp.abs(r),
    "Huber": lambda r, _: optax.huber_loss(r, delta=1.345 * robust_scale(r)),
    "Tukey": tukey,
    "Student's t": lambda r, x: -dist.StudentT(3 * jnp.exp(x[1]), 0, jnp.exp(x[0])).log_prob(r),
    "With a wide normal": with_wide_normal,
}
LOSSES = {"`peak_loss`": lambda predictions, targets, _: jaxpeak.peak_loss(predictions, targets)}
LOSSES |= {name: of_residuals(loss) for name, loss in PEERS.items()}


def network(layers, x):
    hidden = x[:, None]
    for weights, bias in layers[:-1]:
        hidden = jnp.tanh(hidden @ weights + bias)
    return (hidden @ layers[-1][0] + layers[-1][1])[:, 0]


def first_layers(key):
    keys = jax.random.split(key, 4)
    return [
        (4 * jax.random.normal(keys[0], (1, WIDTH)), 2 * jax.random.normal(keys[1], (WIDTH,))),
        (jax.random.normal(keys[2], (WIDTH, WIDTH)) / WIDTH**0.5, jnp.zeros(WIDTH)),
        (jax.random.normal(keys[3], (WIDTH, 1)) / WIDTH**0.5, jnp.zeros(1)),
    ]


@functools.partial(jax.jit, static_argnums=(0, 1))
def train(loss, batch, key, x, y, count):
    """Return the network's curve at `PLACES`, after Adam on the first `count` rows."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.01, STEPS))

    def objective(params, rows):
        return loss(network(params[0], x[rows]), y[rows], params[1]).mean()

    def step(carry, rows):
        params, state = carry
        updates, state = optimiser.update(jax.grad(objective)(params, rows), state)
        return (optax.apply_updates(params, updates), state), None

    params = first_layers(key), jnp.zeros(4)
    batches = jax.random.randint(key, (STEPS, batch), 0, count)
    (params, _), _ = jax.lax.scan(step, (params, optimiser.init(params)), batches)
    return network(params[0], PLACES)


def problem(name, seed):
    """Return x and y with the peak's rows first, how many those are, and the true curve."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, ROWS)
    curve, spread = FEATURES.get(name, (wave, lambda x: 1))
    noise, own = contamination.noise("clean" if name in FEATURES else name, rng, ROWS)
    order = np.argsort(~own)
    return x[order], (curve(x) + SCALE * spread(x) * noise)[order], own.sum(), curve(PLACES)


def error(loss, name, n_seeds, batch=BATCH, own_rows=False):
    def squared_error(seed):
        x, y, count, truth = problem(name, [KEY, seed])
        found = train(loss, batch, jax.random.key(seed), x, y, count if own_rows else ROWS)
        return np.mean((np.asarray(found) - truth) ** 2)

    return np.sqrt(np.mean(study.on_all_cores(squared_error, range(n_seeds))))


def error_rows(losses, n_seeds, batch=BATCH):
    names = [*contamination.KINDS, *FEATURES]
    oracle = np.array([error(LOSSES["Squared"], name, n_seeds, batch, True) for name in names])
    for label in losses:
        ratios = np.array([error(LOSSES[label], name, n_seeds, batch) for name in names]) / oracle
        yield f"{label}, batches of {batch}", study.geometric_mean(ratios[:6]), *ratios


def cost_row():
    """The peer is optax's Huber loss with a fixed threshold, which needs no median."""
    x, y, _, _ = problem("shifted copy", 0)
    losses = LOSSES["`peak_loss`"], lambda p, y, _: optax.huber_loss(p, y, delta=SCALE)
    runs = [functools.partial(train, loss, 256, jax.random.key(0), x, y, ROWS) for loss in losses]
    ours, huber = study.warm_seconds(*runs) / STEPS * 1e6
    return ours, huber, ours / huber


if __name__ == "__main__":
    options = study.start(__doc__)
    header = ["Loss", "Geometric mean of six", *contamination.KINDS, *FEATURES]
    if options.quick:
        rows = error_rows(["`peak_loss`"], 1)
    else:
        rows = [*error_rows(LOSSES, 8), *error_rows(["`peak_loss`"], 8, batch=32)]
    study.table("Error over that of squared error on the peak's own rows", header, rows)
    header = ["`peak_loss`", "Huber", "Ratio"]
    study.table("Microseconds for a training step on 256 rows", header, [cost_row()])

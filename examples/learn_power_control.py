"""Label 100,000 radio channels with their most efficient powers, and train a small network on the labels.

Four senders interfere with one another. The bits for each joule have local optima, so a local solver would
teach the network its mistakes. Here each label is a proven global optimum.

python examples/learn_power_control.py [CHANNELS]
"""

import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmp

USERS, HIDDEN, BATCH, STEPS = 4, 64, 256, 3000
CHANNELS = int(sys.argv[1]) if sys.argv[1:] else 100_000


def bits_per_joule(power, gains):
    own = jnp.diagonal(gains) * power
    noise = (gains * (1 - np.eye(USERS))) @ power + 0.1
    return jnp.log2(1 + own / noise).sum() / (4 * power.sum() + 1)


def problem(gains):
    return jaxmp.Problem(jaxmp.Function(bits_per_joule, USERS, (gains,)), bounds=(0, 1), maximize=True)


channels = np.random.default_rng(0).exponential(size=(CHANNELS, USERS, USERS)).astype(np.float32)
labels = jaxmp.solve_batch(jax.vmap(problem)(channels))
print(f"{labels.success.sum():,} of {CHANNELS:,} labels are proven optimal")


def powers(layers, gains):
    signal = jnp.log(gains.ravel() + 0.01)
    for weights, bias in layers[:-1]:
        signal = jax.nn.relu(signal @ weights + bias)
    return jax.nn.sigmoid(signal @ layers[-1][0] + layers[-1][1])


def loss(layers, gains, best):
    return jnp.square(jax.vmap(powers, (None, 0))(layers, gains) - best).mean()


@jax.jit
def step(layers, state, gains, best):
    updates, state = optimiser.update(jax.grad(loss)(layers, gains, best), state)
    return optax.apply_updates(layers, updates), state


rng, sizes = np.random.default_rng(1), [USERS**2, HIDDEN, HIDDEN, USERS]
layers = [(rng.normal(0, a**-0.5, (a, b)), np.zeros(b)) for a, b in itertools.pairwise(sizes)]
optimiser = optax.adam(optax.cosine_decay_schedule(0.01, STEPS))
state, held_out = optimiser.init(layers), CHANNELS // 10
for _ in range(STEPS):
    chosen = rng.integers(held_out, CHANNELS, BATCH)
    layers, state = step(layers, state, channels[chosen], labels.x[chosen])

reached = jax.vmap(lambda gains: bits_per_joule(powers(layers, gains), gains))(channels[:held_out])
share = float(np.mean(reached / labels.fun[:held_out]))
print(f"On unseen channels the network reaches {share:.1%} of the optimum")

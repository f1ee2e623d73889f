"""Fitting a parameter through the solver: the bargaining power that explains some observed deals.

Three parties share two resources. A deal x maximises the Nash product ∏ (xⱼ + fallbackⱼ)^wⱼ within the
supplies. Given the deals struck at a few supplies, gradient descent recovers the weights w.
"""

import jax
import jax.numpy as jnp
import optax

import jaxmp

USE = jnp.array([[1.0, 1.0, 1.0], [0.5, 1.0, 3.0]])  # of each resource, per unit for each party
FALLBACK = jnp.array([0.2, 0.1, 0.1])
SUPPLIES = jnp.array([[3.0, 9.0], [4.0, 4.5], [6.0, 3.0]])
TRUE_WEIGHTS = jnp.array([0.5, 0.3, 0.2])


def deal(weights: jax.Array, supply: jax.Array) -> jax.Array:
    welfare = jaxmp.Product(jnp.eye(3), FALLBACK, weights)
    return jaxmp.solve(jaxmp.Problem(welfare, A_ub=USE, b_ub=supply, maximize=True)).x


deals = jax.vmap(deal, in_axes=(None, 0))  # one batched solve for all the supplies
observed = deals(TRUE_WEIGHTS, SUPPLIES)


def loss(logits: jax.Array) -> jax.Array:
    return jnp.mean((deals(jax.nn.softmax(logits), SUPPLIES) - observed) ** 2)


optimizer = optax.sgd(0.5, momentum=0.4)


@jax.jit
def step(logits: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState, jax.Array]:
    value, gradient = jax.value_and_grad(loss)(logits)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(logits, updates), state, value


logits = jnp.zeros(3)
state = optimizer.init(logits)
for count in range(16):
    logits, state, value = step(logits, state)
    if count % 5 == 0:
        print(f"step {count:2}: loss {value:.2e}")

fitted = jax.nn.softmax(logits)
print(f"fitted weights {fitted.round(3)}, true weights {TRUE_WEIGHTS}")

"""Learn a planner's hidden costs from the plans that they chose, through an integer program.

Each week they buy whole lots from three suppliers, with discounts for size, to cover that week's demand.
The loss is how much more their plan costs than the best one, under the costs learned so far. Its gradient
needs only that of the optimal value, which exists although the plans jump.
"""

import jax
import jax.numpy as jnp
import optax

import jaxmp

LOTS = jnp.array([2.0, 3.0, 5.0])
DEMANDS = jnp.array([4.0, 9.0, 13.0, 18.0])
HIDDEN = jnp.array([0.20, 0.27, 0.53])


def cost(lots, prices):
    return prices @ lots**0.8


def plan(prices, demand):
    covered = jaxmp.Constraint(jaxmp.Linear(LOTS), lb=demand)
    return jaxmp.minimize(cost, [(0, 4)] * 3, args=(prices,), constraints=covered, integrality=True)


plans = jax.jit(jax.vmap(plan, in_axes=(None, 0)))
seen = plans(HIDDEN, DEMANDS).x


def regret(scores):
    prices = jax.nn.softmax(scores)  # their scale cannot be learned, and 0 would explain everything
    return jnp.mean(jax.vmap(cost, (0, None))(seen, prices) - plans(prices, DEMANDS).fun)


optimiser, scores = optax.adam(0.1), jnp.zeros(3)
state, loss_and_gradient = optimiser.init(scores), jax.jit(jax.value_and_grad(regret))
for step in range(60):
    loss, gradient = loss_and_gradient(scores)
    print(f"step {step}: regret {loss:.4f}")
    if loss < 1e-5:
        break
    updates, state = optimiser.update(gradient, state)
    scores = optax.apply_updates(scores, updates)

learned = jax.nn.softmax(scores)
print("These prices explain all the plans:", learned.round(3))

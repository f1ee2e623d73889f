"""A parameter sweep as one batch: how the best mix of freight modes depends on the weight of time.

Shares x of a load go by ship, rail, road and air, at most 60% by each. The planner minimises
cost^(1 − w) · days^w. The problem is not convex, so the best mix jumps as w grows.
"""

import numpy as np

import jaxmp

MODES = ("ship", "rail", "road", "air")
COST = np.array([1.0, 2.2, 4.0, 14.0])
DAYS = np.array([30.0, 12.0, 5.0, 1.0])

weights = np.linspace(0, 1, 100)

# gamma has one axis more than a single problem needs, so this is a stack. The other arrays are shared.
problems = jaxmp.Problem(
    jaxmp.Product([COST, DAYS], gamma=np.column_stack([1 - weights, weights])),
    A_eq=np.ones((1, 4)),
    b_eq=1,
    bounds=(0, 0.6),
)
results = jaxmp.solve_batch(problems)
print(results)

jumps = np.flatnonzero(abs(np.diff(results.x, axis=0)).max(axis=1) > 1e-6) + 1
for i in (0, *jumps):
    x = results[i].x
    mix = ", ".join(f"{share:.0%} {mode}" for mode, share in zip(MODES, x, strict=True) if share > 1e-6)
    print(f"from w = {weights[i]:.2f}: {mix} (cost {COST @ x:.2f}, {DAYS @ x:.1f} days)")

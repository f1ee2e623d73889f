"""A sweep of 100,000 instances as one batch: the best mix of freight modes, over two parameters.

Shares x of a load go by ship, rail, road and air, and no mode may take more than a cap. The planner
minimises cost^(1 − w) · days^w. The problem is not convex, so the best mix jumps as w and the cap change.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxmp

MODES = ("ship", "rail", "road", "air")
COST = np.array([1.0, 2.2, 4.0, 14.0])
DAYS = np.array([30.0, 12.0, 5.0, 1.0])

weights, caps = np.meshgrid(np.linspace(0, 1, 400), np.linspace(0.3, 1, 250))

# gamma and b_ub have one axis more than a single problem needs, so this is a stack. The rest is shared.
problems = jaxmp.Problem(
    jaxmp.Product([COST, DAYS], gamma=np.column_stack([1 - weights.ravel(), weights.ravel()])),
    A_ub=np.eye(4),
    b_ub=np.outer(caps.ravel(), np.ones(4)),
    A_eq=np.ones((1, 4)),
    b_eq=1,
    bounds=(0, 1),
)
results = jaxmp.solve_batch(problems)
print(results)

figure, panels = plt.subplots(1, 4, figsize=(10, 2.9), sharey=True, layout="constrained")
for axes, mode, shares in zip(panels, MODES, results.x.T, strict=True):
    image = axes.pcolormesh(weights, caps, shares.reshape(weights.shape), vmin=0, vmax=1, cmap="Blues")
    axes.set(title=mode, xlabel="weight of time, w")
panels[0].set_ylabel("cap on each mode")
figure.colorbar(image, ax=panels, label="share of the load")
figure.savefig("parameter_sweep.png", dpi=100)

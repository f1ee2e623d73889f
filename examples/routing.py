"""Routing: the path across a road grid with the least cost × time, where fast roads are dear.

The product is least at a vertex of the flow polytope, so the answer is a single path. The incidence
matrix is sparse and stays so. Writes routing.png.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from matplotlib.collections import LineCollection

import jaxmp

SIDE = 25
rng, grid = np.random.default_rng(0), np.arange(SIDE**2).reshape(SIDE, SIDE)
roads = np.hstack([[grid[:, :-1].ravel(), grid[:, 1:].ravel()], [grid[:-1].ravel(), grid[1:].ravel()]])
tails, heads = np.hstack([roads, roads[::-1]])
speed = np.tile(np.exp(rng.normal(0, 0.5, roads.shape[1])), 2)
cost, time = speed * np.tile(rng.uniform(0.5, 1.5, roads.shape[1]), 2), 1 / speed

nodes = sp.eye_array(grid.size, format="csc")
supply = np.zeros(grid.size)
supply[[0, -1]] = 1, -1
network = {"A_eq": nodes[:, tails] - nodes[:, heads], "b_eq": supply, "bounds": (0, 1)}
objectives = {"cheapest": [cost], "fastest": [time], "least cost × time": [cost, time]}
routes = {name: jaxmp.solve(jaxmp.Problem(jaxmp.Product(C), **network)) for name, C in objectives.items()}

figure, axes = plt.subplots(figsize=(5, 5.4), layout="constrained")
segments = np.stack(np.divmod([tails, heads], SIDE)).T
axes.add_collection(LineCollection(segments, colors="0.85", linewidths=speed))
for index, (name, route) in enumerate(routes.items()):
    text = f"{name}: {cost @ route.x:.1f} × {time @ route.x:.1f} = {cost @ route.x * (time @ route.x):.0f}"
    print(text)
    used = segments[route.x > 0.5] + 0.12 * (index - 1) * np.array([1, -1])
    axes.add_collection(LineCollection(used, colors=f"C{index}", linewidths=2, label=text))
axes.set(xlim=(-1, SIDE), ylim=(-1, SIDE), aspect="equal")
axes.axis("off")
figure.legend(loc="outside lower center", frameon=False)
figure.savefig("routing.png", dpi=100)

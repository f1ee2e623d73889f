"""Pooling: ten crudes meet in four tanks, which feed six blends with limits on two impurities.

What leaves a tank is a mixture, so each flow of a crude is a product: its share of the tank, times the flow
from the tank. Writes pooling.png.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxmp

CRUDES, TANKS, BLENDS, IMPURITIES = 10, 4, 6, 2
rng = np.random.default_rng(1)
content, limit = rng.uniform(0.5, 4, (CRUDES, IMPURITIES)), rng.uniform(1.5, 3, (BLENDS, IMPURITIES))
cost, price = 16 - 3 * content.mean(axis=1), 20 - 3 * limit.mean(axis=1)
supply, demand = rng.integers(60, 160, CRUDES), rng.integers(80, 200, BLENDS)
has_pipe = rng.random((CRUDES, TANKS)) < 0.45

# Each variable as a row of coefficients.
share, flow = np.split(np.eye((CRUDES + BLENDS) * TANKS).reshape(CRUDES + BLENDS, TANKS, -1), [CRUDES])


def total(weights):
    """The sum over crudes and blends of weight × the amount of that crude in that blend."""
    return jaxmp.Quadratic(2 * np.einsum("ij,ikm,jkn->mn", weights, share, flow, optimize=True))


def only(row, size):
    return np.arange(size) == row


limits = [
    jaxmp.QuadraticConstraint(total(np.outer(content[:, q] - limit[j, q], only(j, BLENDS))), ub=0)
    for j in range(BLENDS)
    for q in range(IMPURITIES)
]
limits += [
    jaxmp.QuadraticConstraint(total(np.outer(only(i, CRUDES), np.ones(BLENDS))), ub=supply[i])
    for i in range(CRUDES)
]
refinery = jaxmp.Problem(
    total(price - cost[:, None]),
    A_ub=flow.sum(axis=1),
    b_ub=demand,
    A_eq=share.sum(axis=0),
    b_eq=1,
    bounds=[(0, most) for most in np.append(has_pipe, np.repeat(demand, TANKS))],
    quadratic_constraints=limits,
    maximize=True,
)
result = jaxmp.solve(refinery, tol=1e-4)
print(f"{result.status}: a profit of {result.fun:.1f}, after {result.stats.nodes} nodes")

shares, outflows = share @ result.x, flow @ result.x
inflows = shares * outflows.sum(axis=0)
figure, axes = plt.subplots(figsize=(6.4, 4.4), layout="constrained")
heights = [np.linspace(1, 0, count + 2)[1:-1] for count in (CRUDES, TANKS, BLENDS)]
for column, amounts, pipes in (0, inflows, has_pipe), (2, outflows, np.ones((BLENDS, TANKS))):
    for i, k in np.argwhere(pipes):
        ends = [column, 1], [heights[column][i], heights[1][k]]
        axes.plot(*ends, color="0.88", linewidth=0.6, zorder=0)
        axes.plot(*ends, color=f"C{k}", linewidth=amounts[i, k] / 16, alpha=0.8, solid_capstyle="butt")
volumes = inflows.sum(axis=1), outflows.sum(axis=0), outflows.sum(axis=1)
for column, name in enumerate(["Crudes", "Tanks", "Blends"]):
    axes.text(column, 1, name, ha="center", va="center", weight="bold")
    for height, volume in zip(heights[column], volumes[column], strict=True):
        box = {"boxstyle": "round", "facecolor": "white", "edgecolor": "0.4"}
        axes.text(column, height, f"{volume:.0f}", ha="center", va="center", bbox=box)
axes.set(xlim=(-0.15, 2.15), ylim=(0.04, 1.04))
axes.axis("off")
figure.savefig("pooling.png", dpi=100)

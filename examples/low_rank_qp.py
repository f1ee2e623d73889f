"""A nonconvex QP from an LP file: production with economies of scale, in plants.lp.

Loading either plant fully is a local optimum, and a local solver finds whichever it starts near.
Writes low_rank_qp.png.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxmp

problem = jaxmp.read(Path(__file__).with_name("plants.lp"))
result = jaxmp.solve(problem)
print(f"{result.status.name}: the cost is {result.fun:.1f}, and no plan costs under {result.bound:.3f}")
for name, value in zip(problem.variables, result.x, strict=True):
    print(f"  {name:8} {value:5.1f}")

# The least cost for each output of the north plant: one stacked problem, with that variable fixed.
north, outputs = problem.variables.index("north"), np.linspace(20, 85, 66)
bounds = np.tile(problem.bounds, (len(outputs), 1, 1))
bounds[:, north] = outputs[:, None]
profile = jaxmp.solve_batch(
    jaxmp.Problem(problem.objective, A_eq=problem.A_eq, b_eq=problem.b_eq, bounds=bounds)
)

figure, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
axes.plot(outputs, profile.fun)
axes.plot(result.x[north], result.fun, "o", label="the proven optimum")
axes.set(xlabel="output of the north plant", ylabel="least cost")
axes.legend(frameon=False)
figure.savefig("low_rank_qp.png", dpi=100)

"""Fair allocation: share divisible goods so that the product of the agents' utilities is greatest.

The result is efficient, and no agent prefers another's bundle. Maximising the sum instead gives
everything to whoever states the largest numbers. Writes nash_welfare.png.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxmp

AGENTS = ("search", "training", "analytics", "backups")
GOODS = ("CPU", "GPU", "memory", "disk", "network")
VALUES = np.array([[30, 5, 35, 10, 20], [40, 200, 45, 25, 15], [35, 10, 25, 25, 5], [2, 0, 1, 20, 12]])
agents, goods = VALUES.shape

# x holds each agent's share of each good. A utility can be 0, and the optimum is where none is.
utilities = np.kron(np.eye(agents), np.ones(goods)) * VALUES.ravel()
problem = jaxmp.Problem(jaxmp.Product(utilities), A_ub=np.tile(np.eye(goods), agents), b_ub=1, maximize=True)
result = jaxmp.solve(problem)
shares = result.x.reshape(agents, goods)

print(result.message)
for agent, bundle, values in zip(AGENTS, shares, VALUES, strict=True):
    print(f"{agent:10} gets {bundle @ values / values.sum():.0%} of what all the goods are worth to it")

figure, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
for agent, bundle, below in zip(AGENTS, shares, shares.cumsum(axis=0) - shares, strict=True):
    axes.bar(GOODS, bundle, bottom=below, label=agent)
axes.set(title="The allocation of greatest Nash welfare", ylabel="share")
figure.legend(loc="outside right center", frameon=False)
figure.savefig("nash_welfare.png", dpi=100)

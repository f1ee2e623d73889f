"""Whole searches over forms with eᵗ, alone and beside the other atoms, against a grid."""

import itertools

import numpy as np
import pytest

from jaxmp.base.budget import Budget
from jaxmp.form.atoms.atom import Term
from jaxmp.form.atoms.exp import Exp
from jaxmp.form.atoms.log import Log
from jaxmp.form.atoms.square import Square
from jaxmp.form.form import Ends
from jaxmp.lp.region import Region
from jaxmp.search.bounder import Search
from jaxmp.search.heuristics.polish import Polisher
from jaxmp.search.incumbent import Incumbent
from jaxmp.search.kernel_calls import Kernels
from jaxmp.search.methods import AUTO
from jaxmp.search.race import Race
from jaxmp.search.subproblem import Block, Subproblem

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.mark.parametrize(("seed", "is_integer"), list(itertools.product(range(12), [False, True])))
def test_a_search_proves_the_least_value_on_a_grid(seed, is_integer):
    """Odd seeds have all the atoms, and every third has a nonlinear row."""
    rng, rows = np.random.default_rng(seed), 1 + (seed % 3 == 0)
    region = Region(
        np.ones((1, 2)), np.array([-np.inf]), np.ones(1), -np.ones(2), np.ones(2), Budget(node_limit=999)
    )
    blocks = []
    for atom in [Exp(), Log(), Square()][: 1 + 2 * (seed % 2)]:
        C, d = rng.uniform(-1.5, 1.5, (3, 2)), np.full(3, 4.0 * atom.is_positive)
        blocks.append(Block(atom, C, abs(C), d, Ends(*region.intervals(C, d)), rng.normal(size=(rows, 3))))
    x = np.array(list(itertools.product(np.linspace(-1, 1, 9 if is_integer else 201), repeat=2)))
    x, cost = x[x.sum(axis=1) <= 1], rng.normal(size=2)
    values = sum(block.atom.value(x @ block.C.T + block.d) @ block.on_z.T for block in blocks)
    constants = -np.quantile(values, 0.55, axis=0)
    best = (values[:, 0] + constants[0] + x @ cost)[((values + constants)[:, 1:] <= 0).all(axis=1)].min()

    subproblem = Subproblem(region, blocks, constants, 0.0, cost, np.full(2, 0.25) if is_integer else None)
    incumbent = Incumbent(subproblem, lambda value, x: 1e-6)
    search = Search(subproblem, incumbent, Polisher(subproblem, incumbent), Kernels(8, None, region.budget))
    race = Race(search, AUTO, -np.inf, np.inf)
    while not race.is_finished():
        race.step()
    assert incumbent.value - 1e-6 <= race.bound <= best
    assert incumbent.value == pytest.approx(best, abs=1e-6 if is_integer else 0.2)


def test_overflow_does_not_pass_for_an_infinite_value():
    """1e-300·e⁷¹⁰ is 2.2e8."""
    term = Term(np.zeros(2), np.array([1e-300, -1e-300]), np.full(2, 1e-300), 1e-15)
    least = Exp().least(term, np.full(2, 710.0), np.full(2, 711.0))
    assert 1e7 < least[0] < 2.2e8 and least[1] == -np.inf

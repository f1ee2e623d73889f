"""The dual simplex method against HiGHS. All the programs have one shape, so it is compiled once."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from jaxmp.base.compiling.settings import kernel_settings
from jaxmp.first_stage import simplex
from jaxmp.first_stage.simplex import BoxedProgram

K, N = 7, 10
MANY_STEPS = 10_000
COMPILED = jax.jit(simplex.solve)


def first_tableau(matrix):
    with kernel_settings():
        return jax.device_get(simplex.first_tableau(matrix))


def solve(tableau, program, most_steps=MANY_STEPS, enough=np.inf):
    with kernel_settings():
        return jax.device_get(COMPILED(tableau, program, np.int32(most_steps), np.float64(enough)))


def highs_value(matrix, program):
    """The least cost, which is infinite if there is no point."""
    rows, bounds = np.hstack([-np.eye(K), matrix]), np.column_stack([program.lower, program.upper])
    answer = linprog(program.cost, A_eq=rows, b_eq=np.zeros(K), bounds=bounds)
    assert answer.status in (0, 2)
    return answer.fun if answer.success else np.inf


def dual_value(matrix, program, y):
    rates = program.cost + np.append(-y, y @ matrix)
    return np.minimum(rates * program.lower, rates * program.upper).sum()


def around_a_point(rng, matrix):
    """A feasible program. About a tenth of its variables are fixed."""
    x, is_free = rng.uniform(-1, 1, N), rng.random(K + N) > 0.1
    v, (below, above) = np.append(matrix @ x, x), rng.uniform(0, 2, (2, K + N)) * is_free
    return BoxedProgram(rng.normal(size=K + N), v - below, v + above)


def ordinary(rng):
    matrix = rng.normal(size=(K, N))
    return matrix, around_a_point(rng, matrix)


def degenerate(rng):
    """Small integers, with a repeated row, a repeated column, a row of zeros and many costs of 0."""
    matrix, x = 1.0 * rng.integers(-1, 2, (K, N)), rng.integers(0, 2, N)
    matrix[1], matrix[2] = matrix[0], 0
    matrix[:, 1] = matrix[:, 0]
    v, (below, above) = np.append(matrix @ x, x), rng.integers(0, 2, (2, K + N))
    cost = 1.0 * rng.integers(-1, 2, K + N) * (rng.random(K + N) < 0.6)
    return matrix, BoxedProgram(cost, v - below, v + above)


def displaced(rng):
    """The rows' boxes are moved, which often leaves no point."""
    matrix, program = (ordinary, degenerate)[rng.integers(2)](rng)
    shift = np.append(rng.integers(-3, 4, K) * (rng.random(K) < 0.5), np.zeros(N))
    return matrix, BoxedProgram(program.cost, program.lower + shift, program.upper + shift)


def assert_solved(matrix, program, tableau, vertex):
    """The verdict is HiGHS's, the point and the multipliers prove it, and the tableau is still the matrix."""
    value, v = highs_value(matrix, program), vertex.point
    assert (vertex.is_optimal, vertex.is_empty) == (value < np.inf, value == np.inf)
    if vertex.is_empty:
        assert dual_value(matrix, program, vertex.multipliers) > 1e-6 * simplex.RAY_LENGTH
    else:
        np.testing.assert_allclose(matrix @ v[K:], v[:K], atol=1e-9)
        assert (program.lower - 1e-9 <= v).all() and (v <= program.upper + 1e-9).all()
        assert program.cost @ v == pytest.approx(value, abs=1e-8)
        assert dual_value(matrix, program, vertex.multipliers) == pytest.approx(value, abs=1e-8)
    by_x = np.vstack([matrix, np.eye(N)])
    np.testing.assert_allclose(tableau.entries @ by_x[tableau.nonbasic], by_x[tableau.basic], atol=1e-8)
    assert np.append(tableau.basic, tableau.nonbasic)[tableau.place].tolist() == list(range(K + N))


@pytest.mark.parametrize("draw", [ordinary, degenerate, displaced])
def test_from_the_first_tableau(draw):
    rng, verdicts = np.random.default_rng(0), set()
    for _ in range(60):
        matrix, program = draw(rng)
        tableau, vertex = solve(first_tableau(matrix), program)
        assert_solved(matrix, program, tableau, vertex)
        verdicts.add(bool(vertex.is_empty))
    assert verdicts == {False, draw is displaced}


@pytest.mark.parametrize("draw", [ordinary, degenerate])
def test_warm_starts_after_changes_of_costs_and_boxes(draw):
    rng, verdicts, warm_steps, cold_steps = np.random.default_rng(1), [], 0, 0
    for _ in range(5):
        matrix, first = draw(rng)
        tableau, program = first_tableau(matrix), first
        for turn in range(24):
            if turn % 3:
                shift = rng.integers(-2, 3, K + N) * (rng.random(K + N) < 0.15)
                program = program._replace(lower=first.lower + shift, upper=first.upper + shift)
            if turn % 3 != 1:
                change = rng.integers(-1, 2, K + N) * (rng.random(K + N) < 0.2)
                program = program._replace(cost=program.cost + change)
            before, (tableau, vertex) = tableau.steps, solve(tableau, program)
            assert_solved(matrix, program, tableau, vertex)
            verdicts.append("e" if vertex.is_empty else "o")
            warm_steps += tableau.steps - before
            cold_steps += solve(first_tableau(matrix), program)[0].steps
    assert "oeo" in "".join(verdicts) and warm_steps < cold_steps


def test_a_solved_program_needs_no_pivot():
    rng = np.random.default_rng(2)
    for matrix, program in [draw(rng) for draw in (ordinary, degenerate) * 10]:
        tableau, vertex = solve(first_tableau(matrix), program)
        again, same = solve(tableau, program)
        assert again.steps == tableau.steps + 1 and same.is_optimal
        np.testing.assert_allclose(same.point, vertex.point, atol=1e-12)


def test_each_step_raises_the_bound_and_a_stopped_solve_can_go_on():
    rng = np.random.default_rng(3)
    for matrix, program in [draw(rng) for draw in (ordinary, degenerate) * 5]:
        start = first_tableau(matrix)
        limits = range(1, solve(start, program)[0].steps + 1)
        tableaus, vertices = zip(*(solve(start, program, limit) for limit in limits), strict=True)
        assert [tableau.steps for tableau in tableaus] == list(limits)
        assert [vertex.is_optimal for vertex in vertices] == [limit == limits[-1] for limit in limits]
        assert (np.diff([dual_value(matrix, program, each.multipliers) for each in vertices]) > -1e-9).all()
        assert_solved(matrix, program, *solve(tableaus[len(limits) // 2], program))


def test_it_stops_once_the_bound_is_enough():
    rng, early = np.random.default_rng(4), 0
    for matrix, program in [ordinary(rng) for _ in range(20)]:
        value = highs_value(matrix, program)
        _, vertex = solve(first_tableau(matrix), program, enough=value - 0.5)
        assert value - 0.5 <= dual_value(matrix, program, vertex.multipliers) <= value + 1e-8
        early += not vertex.is_optimal
    assert early >= 10

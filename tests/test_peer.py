"""A seeded sample of the differential campaign against SCIP and enumeration."""

import pytest

from experiments.instances.ordinary import KINDS
from experiments.judges.campaign import check
from experiments.judges.judge import judge


@pytest.mark.parametrize(("kind", "count"), [("families", 24), ("wider", 9), ("degenerate", 20)])
def test_fresh_instances(kind, count):
    verdicts = {seed: check(kind, seed, rescaled=seed % 5 < 2) for seed in range(count)}
    assert {seed: v for seed, v in verdicts.items() if v.finding not in ("agrees", "checked")} == {}
    assert sum(verdict.finding == "agrees" for verdict in verdicts.values()) >= count / 2


@pytest.mark.parametrize("kind", ["families", "wider"])
def test_the_chord_method(kind):
    findings = [judge(KINDS[kind](seed), method="chord").finding for seed in range(102, 111)]
    assert set(findings) <= {"agrees", "checked"}


HARD_CASES = {
    "a ratio of factors that vanish, on an open region": 367,
    "a violated constraint without a multiplier": 823,
    "a constraint that alone bounds the region": 1108,
    "a factor of a constraint that starts at zero and has no end": 1129,
    "the same, beside a denominator that grows": 10508,
    "infeasible although the objective has rays": 976,
    "a skew part that leaves rounding behind": 1591,
    "units that hide a small curvature": 2535,
    "a ray that starts where a denominator is zero": 2660,
}


@pytest.mark.parametrize("case", HARD_CASES)
def test_hard_case(case):
    for rescaled in (False, True):
        assert check("degenerate", HARD_CASES[case], rescaled).finding in ("agrees", "checked")


def test_a_rival_that_leans_on_the_tolerance_where_a_limit_touches_a_row_does_not_count():
    """The optimum is the only feasible point near it. SCIP's is 4e-5 away, and misses the limit by 2e-9."""
    assert check("bilinear", 902774, False).finding in ("agrees", "checked")

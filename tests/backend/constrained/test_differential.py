"""Verdicts on degenerate LPs and QPs, and on convex models in odd units.

Set REGQN_DIFFERENTIAL_CASES for a longer run, and pass -s to see the counts.
"""

import os
from collections import Counter

import pytest

from regqn_backend.status import Status
from support.convex_programs import FAMILIES, convex_program
from support.degenerate_programs import degenerate_program

CASES = int(os.environ.get("REGQN_DIFFERENTIAL_CASES", "300"))


def test_no_verdict_is_wrong_and_few_are_missing():
    seeds, truths = {"right": [], "wrong": [], "missing": []}, Counter()
    for seed in range(CASES):
        outcome, truth, _ = degenerate_program(seed).outcome()
        seeds[outcome].append(seed)
        truths[truth] += 1
    print({outcome: len(each) for outcome, each in seeds.items()})
    print({truth.name: count for truth, count in truths.items()})
    assert not seeds["wrong"]
    assert len(seeds["missing"]) <= CASES / 100, seeds["missing"]
    for truth in Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED:
        assert truths[truth] >= CASES / 50


@pytest.mark.parametrize("family", FAMILIES)
def test_units_make_no_verdict_and_no_conflict_report_false(family):
    seeds, count = {"right": [], "wrong": [], "missing": [], "false report": []}, CASES // 10
    for seed in range(count):
        program = convex_program(seed, family)
        outcome, result = program.outcome()
        if result.status is Status.INFEASIBLE and program.can_hold(result.conflicts):
            outcome = "false report"
        seeds[outcome].append(seed)
    print(family, {outcome: len(each) for outcome, each in seeds.items()})
    assert not seeds["wrong"]
    assert not seeds["false report"]
    assert len(seeds["missing"]) <= 1 + count / 50, seeds["missing"]

"""Verdicts on degenerate LPs and convex QPs, against the simplex method.

Set REGQN_DIFFERENTIAL_CASES for a longer run, and pass -s to see the counts.
"""

import os
from collections import Counter

from regqn_backend.status import Status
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

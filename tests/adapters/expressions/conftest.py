import math

import pytest


@pytest.fixture(params=[math.inf, 0], ids=["scalar", "vector"])
def both_forms(request, monkeypatch):
    monkeypatch.setattr("regqn.expressions.model.VECTOR_WIDTH", request.param)
    monkeypatch.setattr("regqn.pyomo.translation._recent", None)

"""Overrides for experiments."""

import os


def T(name, default):
    return type(default)(os.environ.get("RQ_" + name, default))

"""The table of methods, and how each paper pairs a step with a control."""

from regqn_backend.methods.table import METHODS, Method, build_strategy

__all__ = ["METHODS", "Method", "build_strategy"]

"""Test problems, runnable examples and a benchmark for regqn.

problem = regqn_models.load("CURLY10", 1000)
model = problem.pyomo()
nlp, arguments = problem.casadi()
"""

from regqn_models.collection import load, names
from regqn_models.problem import Problem
from regqn_models.stored import save_model

__all__ = ["Problem", "load", "names", "save_model"]

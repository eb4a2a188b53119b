"""The Pyomo adapter: `SolverFactory("regqn")`, in the classic and in the new solver interface."""

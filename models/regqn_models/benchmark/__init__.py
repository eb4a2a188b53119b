"""`regqn-bench`: regqn's methods beside other solvers, all judged by one stopping test."""

"""How a run ends: the parts that all solvers share."""

"""The parts of a minimization's iteration: the iterate, its model, its line and its past."""

"""The parts of the minimization loop, which _core.pyx includes."""

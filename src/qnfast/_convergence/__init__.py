"""Whether a minimization is over, and what to do when it stalls."""

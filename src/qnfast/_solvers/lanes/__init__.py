"""Many small problems at once, one in each lane of a vector."""

"""Many solves at once: in turn, on threads, vectorized, or on a cluster."""

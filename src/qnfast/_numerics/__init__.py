"""Variable scales, noise and precision, for every solver."""

"""The public functions: from arguments to a result."""

"""Records one call of a function, differentiates the record, and runs it in lanes."""

"""Benchmarks: the asv suite, and the commands that print the tables in docs/."""

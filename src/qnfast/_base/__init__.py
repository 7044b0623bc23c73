"""What every layer needs: input checks, immutable values, and the machine's limits."""

"""What every driver shares: its interface, its limits, and the loop that feeds it."""

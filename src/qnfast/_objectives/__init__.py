"""The user's function, in Python or native code, with or without a gradient."""

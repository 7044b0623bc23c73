"""From a method's name and keywords to the compiled parts that run it."""

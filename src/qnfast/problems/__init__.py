"""Test problems: those in the appendix of Taylor's thesis, with Rosenbrock's at any size."""

from qnfast.problems._classic import (
    box_exponentials,
    helical_valley,
    powell,
    rosenbrock,
    sum_of_exponentials,
    weibull,
    wood,
)
from qnfast.problems._problem import Problem
from qnfast.problems._trigonometric import trigonometric

__all__ = [
    "Problem",
    "box_exponentials",
    "helical_valley",
    "powell",
    "rosenbrock",
    "sum_of_exponentials",
    "trigonometric",
    "weibull",
    "wood",
]

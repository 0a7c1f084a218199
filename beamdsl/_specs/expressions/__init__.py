"""A small algebra on the weights, whose results are specs like any other."""

from beamdsl._specs.expressions.affine import Weights
from beamdsl._specs.expressions.comparison import Comparison
from beamdsl._specs.expressions.expression import Expression
from beamdsl._specs.expressions.operations import norm, sum_squares

__all__ = ["Comparison", "Expression", "Weights", "norm", "sum_squares"]

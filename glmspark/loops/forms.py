"""How a link and a family describe themselves to the loop that serves them all."""

from typing import NamedTuple

from glmspark.arrays import Floats

LINKS = "log", "logit", "probit", "cloglog", "symmetric log", "power"
VARIANCES = "power", "binomial", "negative binomial"


class LinkForm(NamedTuple):
    name: str
    direction: float = 1.0
    """-1 turns the sign of the predictor of a log or a logit."""
    exponent: float = 1.0
    sign: float = 1.0


class VarianceForm(NamedTuple):
    name: str
    power: float = 0.0
    size: Floats | None = None
    """For each cell of a negative binomial, whose variance is mean + mean ** 2 / size."""

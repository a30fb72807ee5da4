"""The families whose variance is a power of the mean."""

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from glmspark.arrays import Floats
from glmspark.errors import InputError
from glmspark.families.base import Family, LikelihoodSums
from glmspark.families.columns import Column, ColumnOps
from glmspark.families.compound_poisson import SaturatedDensity
from glmspark.families.interval import NON_NEGATIVE, POSITIVE, REAL, Interval
from glmspark.families.links import NAMED_LINKS, Link, Log, LogInverse, Power
from glmspark.families.residuals import Observed, Residual
from glmspark.loops.forms import VarianceForm

_CANONICAL_LINKS = {0.0: "identity", 1.0: "log", 2.0: "inverse", 3.0: "inverse_squared"}


class PowerVariance(Family):
    @property
    @abstractmethod
    def variance_power(self) -> float: ...

    @property
    def support(self) -> Interval:
        p = self.variance_power
        return REAL if p == 0 else NON_NEGATIVE if p < 2 else POSITIVE

    @property
    def means(self) -> Interval:
        return REAL if self.variance_power == 0 else POSITIVE

    def canonical_link(self) -> Link:
        p = self.variance_power
        return NAMED_LINKS[_CANONICAL_LINKS[p]] if p in _CANONICAL_LINKS else Power("canonical", 1 / (1 - p), half=True)

    @property
    def variance_form(self) -> VarianceForm:
        return VarianceForm("power", self.variance_power)

    def variance(self, mean: Floats) -> Floats:
        return mean**self.variance_power

    def variance_log_slope(self, mean: Floats) -> Floats:
        return np.zeros_like(mean) if self.variance_power == 0 else self.variance_power / mean

    def unit_deviance(self, y: Floats, mean: Floats) -> Floats:
        p = self.variance_power
        if p == 0:
            return (y - mean) ** 2
        if 0 < p < 2 and y.shape == mean.shape == (len(y),) and 2 * len(positive := np.flatnonzero(y > 0)) < len(y):
            # Most cells have no claim, and need no logarithm.
            deviance = mean ** (2 - p) * (2 / (2 - p))
            deviance[positive] = self.unit_deviance(y[positive], mean[positive])
            return deviance
        # In terms of the ratio, nothing large cancels where y is close to the mean.
        ratio = y / mean
        if p == 1:
            return 2 * mean * (ratio * np.log(ratio, out=np.zeros_like(ratio), where=ratio > 0) - (ratio - 1))
        with np.errstate(divide="ignore"):
            log_ratio = np.log(ratio)
        if p == 2:
            return 2 * (ratio - 1 - log_ratio)
        return np.asarray(2 * mean ** (2 - p) * (np.expm1((2 - p) * log_ratio) / (2 - p) - (ratio - 1)) / (1 - p))

    def deviance_term(self, ops: ColumnOps, y: Column) -> Column:
        p = self.variance_power
        if p == 1:
            return 2 * y * ops.log(y)
        if p == 2:
            return -2 * ops.log(y)
        return y ** (2 - p) * (2 / ((1 - p) * (2 - p)))

    def row_deviance(self, ops: ColumnOps, y: Column, mean: Column) -> Column:
        p = self.variance_power
        if p == 0:
            return (y - mean) ** 2
        ratio = y / mean
        gap = ratio - 1
        if p == 1:
            half = ratio * ops.log(ops.where(ratio > 0, ratio, 1.0)) - gap
        elif p == 2:
            half = gap - ops.log(ratio)
        else:
            half = ((ratio ** (2 - p) - 1) / (2 - p) - gap) / (1 - p)
        # Close to the mean the closed form cancels, and a square root would then keep only half the digits.
        series = gap * gap * (1 - gap * p / 3 * (1 - gap * (p + 1) / 4 * (1 - gap * (p + 2) / 5)))
        return mean ** (2 - p) * ops.where(ops.abs(gap) < 1e-3, series, 2 * half)

    def residual_kinds(self) -> dict[str, Residual]:
        return super().residual_kinds() | {"anscombe": Residual(self._anscombe_residual)}

    def _anscombe_residual(self, ops: ColumnOps, row: Observed) -> Column:
        """A(y) - A(mean) over its standard deviation, where A is the integral of V ** (-1 / 3)."""
        y, mean, power = row.y, row.mean, 1 - self.variance_power / 3
        difference = (y**power - mean**power) / power if power else ops.log(y / mean)
        return difference * row.weight**0.5 / self.variance(mean) ** (1 / 6)

    def is_concave(self, link: Link) -> bool:
        p = self.variance_power
        if not isinstance(link, Power):
            return isinstance(link, Log | LogInverse) and 1 <= p <= 2
        # With mean = eta ** g, the loss's second derivative is a power of eta times the first plus y times the second.
        g = link.exponent
        constant, per_response = g * (g * (2 - p) - 1), g * (g * (p - 1) + 1)
        return g == 1 if p == 0 else min(constant, per_response) >= -1e-12

    @property
    def proper_link(self) -> str | None:
        p = self.variance_power
        if self.own_links:
            return self.default_link
        return "identity" if p == 0 else "log" if 1 <= p <= 2 else f"half_power:{1 / (2 - p)!r}".removesuffix(".0")


@dataclass(frozen=True)
class Tweedie(PowerVariance):
    """Its density is a series in each row's own value, so only cells that keep their claims give a likelihood."""

    name = "tweedie"
    power: float

    def __post_init__(self) -> None:
        if 0 < self.power < 1 or abs(self.power) > 10:
            raise InputError(
                f"--power {self.power:g} is no Tweedie power: it must be from -10 to 0 or from 1 to 10. "
                "Pure premiums usually take a power between 1 and 2."
            )

    @property
    def variance_power(self) -> float:
        return self.power

    def ml_dispersion(self, sums: LikelihoodSums) -> float:
        if sums.claims is None or not len(sums.claims.y) or not 1 < self.power < 2:
            return math.nan
        return SaturatedDensity.of(sums.claims, self.power).ml_dispersion(sums.deviance) if sums.deviance > 0 else 0.0

    def log_likelihood(self, sums: LikelihoodSums, dispersion: float) -> float:
        assert sums.claims is not None
        return SaturatedDensity.of(sums.claims, self.power).at(dispersion) - sums.deviance / (2 * dispersion)

"""Overdispersed counts. The count behind a row is y * weight, with mean m = mean * weight and variance m + m^2 / theta.

Per unit of weight that is V(mean) = mean + mean^2 weight / theta, so only rows of one weight can share a cell.
"""

from dataclasses import dataclass, replace

import numpy as np

from glmspark.arrays import Floats, inner
from glmspark.errors import InputError
from glmspark.families.base import Family, LikelihoodSums
from glmspark.families.columns import Column, ColumnOps, Columns
from glmspark.families.interval import NON_NEGATIVE, POSITIVE
from glmspark.families.links import Link, Log
from glmspark.families.poisson import is_fractional
from glmspark.loops.forms import VarianceForm

# From here on, the rounding of the beta function would hide how the likelihood changes with theta.
_LARGE_THETA = 100


@dataclass(frozen=True)
class NegativeBinomial(Family):
    name = "negative_binomial"
    fixed_dispersion = True
    varies_with_weight = True
    support = NON_NEGATIVE
    means = POSITIVE

    theta: float = 1.0
    weight: Column = 1.0
    """Of the rows in question; see `at_weight`."""

    def __post_init__(self) -> None:
        if not 1e-8 <= self.theta <= 1e8:
            raise InputError(f"--theta must be from 1e-8 to 1e8, not {self.theta:g}. Leave it out to estimate it.")

    def at_weight(self, weight: Column, rows: Floats | None = None) -> Family:
        return replace(self, weight=weight if rows is None else weight / rows)

    def canonical_link(self) -> Link:
        raise InputError("The canonical link of negative_binomial changes with theta and the exposure. Use log.")

    def is_canonical(self, link: Link) -> bool:
        return False

    @property
    def variance_form(self) -> VarianceForm:
        return VarianceForm("negative binomial", size=self.theta / self.weight)

    def variance(self, mean: Floats) -> Floats:
        variance: Floats = mean * (1 + mean * self.weight / self.theta)
        return variance

    def variance_log_slope(self, mean: Floats) -> Floats:
        return np.asarray(1 / mean + 1 / (mean + self.theta / self.weight))

    def unit_deviance(self, y: Floats, mean: Floats) -> Floats:
        size, ratio = self.theta / self.weight, y / mean
        own = y * np.log(ratio, out=np.zeros_like(ratio), where=ratio > 0)
        return np.asarray(2 * (own - (y + size) * np.log1p((y - mean) / (mean + size))))

    def deviance_term(self, ops: ColumnOps, y: Column) -> Column:
        size = self.theta / self.weight
        return 2 * (y * ops.log(y) - (y + size) * _log1p(ops, y / size))

    def row_deviance(self, ops: ColumnOps, y: Column, mean: Column) -> Column:
        size = self.theta / self.weight
        own = y * _log1p(ops, ops.where(y > 0, (y - mean) / mean, 0.0))
        return 2 * (own - (y + size) * _log1p(ops, (y - mean) / (mean + size)))

    def is_concave(self, link: Link) -> bool:
        return isinstance(link, Log)

    def likelihood_terms(self, ops: ColumnOps, y: Column, weight: Column) -> Columns:
        return {"fractional_counts": is_fractional(ops, y * weight)}

    def log_likelihood(self, sums: LikelihoodSums, dispersion: float) -> float:
        assert sums.claims is not None
        return inner(sums.claims.rows, saturated(sums.claims.y * sums.claims.weight, self.theta)) - sums.deviance / 2


def saturated(counts: Floats, theta: float) -> Floats:
    """The log probability of a positive count whose mean is that count."""
    # Imported on use: executors load this module and need not have SciPy.
    from scipy.special import betaln, gammaln

    if theta < _LARGE_THETA:
        ways = -betaln(counts, theta) - np.log(counts)
        return np.asarray(ways - counts * np.log1p(theta / counts) - theta * np.log1p(counts / theta))
    poisson = counts * np.log(counts) - counts - gammaln(counts + 1)
    return np.asarray(poisson - np.log1p(counts / theta) / 2 + (_stirling(theta + counts) - _stirling(theta)))


def _stirling(x: Column) -> Column:
    """What Stirling's formula leaves of the logarithm of the gamma function."""
    return 1 / (12 * x) - 1 / (360 * x**3) + 1 / (1260 * x**5)


def _log1p(ops: ColumnOps, x: Column) -> Column:
    return ops.where(ops.abs(x) < 1e-4, x * (1 - x * (1 / 2 - x / 3)), ops.log(1 + x))

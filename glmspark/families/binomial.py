"""Proportions. The weight is the number of trials."""

import math

import numpy as np

from glmspark.arrays import Floats
from glmspark.families.base import Family
from glmspark.families.columns import Column, ColumnOps, Columns
from glmspark.families.interval import CLOSED_UNIT, OPEN_UNIT
from glmspark.families.links import NAMED_LINKS, Link, Log, Power, ProbabilityLink
from glmspark.families.poisson import QuasiPoisson, is_fractional, saturated_poisson
from glmspark.families.residuals import Observed, Residual
from glmspark.loops.forms import VarianceForm

_COUNTS = QuasiPoisson()


class QuasiBinomial(Family):
    name = "quasibinomial"
    default_link = "logit"
    takes_cap = False

    support = CLOSED_UNIT

    means = OPEN_UNIT
    variance_form = VarianceForm("binomial")

    def canonical_link(self) -> Link:
        return NAMED_LINKS["logit"]

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def variance_log_slope(self, mean: Floats) -> Floats:
        return (1 - 2 * mean) / (mean * (1 - mean))

    def unit_deviance(self, y: Floats, mean: Floats) -> Floats:
        return np.add(_COUNTS.unit_deviance(y, mean), _COUNTS.unit_deviance(1 - y, 1 - mean))

    def deviance_term(self, ops: ColumnOps, y: Column) -> Column:
        return 2 * (y * ops.log(y) + (1 - y) * ops.log(ops.where(y < 1, 1 - y, 1.0)))

    def row_deviance(self, ops: ColumnOps, y: Column, mean: Column) -> Column:
        return _COUNTS.row_deviance(ops, y, mean) + _COUNTS.row_deviance(ops, 1 - y, 1 - mean)

    def residual_kinds(self) -> dict[str, Residual]:
        return super().residual_kinds() | {"anscombe": Residual(self._anscombe_residual)}

    def _anscombe_residual(self, ops: ColumnOps, row: Observed) -> Column:
        difference = _beta_integral(ops, row.y) - _beta_integral(ops, row.mean)
        return difference * row.weight**0.5 / self.variance(row.mean) ** (1 / 6)

    def is_concave(self, link: Link) -> bool:
        return isinstance(link, ProbabilityLink | Log) or (isinstance(link, Power) and link.exponent >= 1)

    def likelihood_terms(self, ops: ColumnOps, y: Column, weight: Column) -> Columns:
        def mixed_outcomes(share: Column, trials: Column) -> Columns:
            # A binomial is two Poisson counts, given their sum.
            both = saturated_poisson(ops, share * trials) + saturated_poisson(ops, (1 - share) * trials)
            return {"log_density": both - saturated_poisson(ops, trials)}

        return {**ops.only_where(y < 1, mixed_outcomes, y, weight), "fractional_counts": is_fractional(ops, y * weight)}


class Binomial(QuasiBinomial):
    name = "binomial"
    fixed_dispersion = True


def _beta_integral(ops: ColumnOps, x: Column) -> Column:
    """Of (t (1 - t)) ** (-1 / 3) from 0 to x, to 1e-13. Spark has no incomplete beta function.

    From the nearer end, t = x u ** 3 leaves a smooth integrand for Gauss's rule.
    """
    nearer = 0.5 - ops.abs(x - 0.5)
    nodes, weights = np.polynomial.legendre.leggauss(16)
    points = zip(((nodes + 1) / 2).tolist(), weights.tolist(), strict=True)
    part = nearer ** (2 / 3) * sum(1.5 * weight * u * (1 - nearer * u**3) ** (-1 / 3) for u, weight in points)
    half = math.gamma(2 / 3) ** 2 / math.gamma(4 / 3) / 2
    return half + ops.where(x < 0.5, 1.0, -1.0) * (part - half)

"""Link functions, each written as the mean in terms of the linear predictor eta."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from glmspark.arrays import Floats
from glmspark.families.columns import ARRAYS, Column, ColumnOps
from glmspark.families.interval import NEGATIVE, OPEN_UNIT, POSITIVE, REAL, Interval
from glmspark.loops.forms import LinkForm

# A probability is kept this far from 0 and 1, where the binomial variance would vanish.
_TINY = 1e-300
_NEARLY_ONE = 1 - 2.0**-53


@dataclass(frozen=True)
class Link(ABC):
    name: str
    predictor_has_units: ClassVar[bool] = False
    """Whether eta scales with the response, so that a change in it is small only relative to its size."""

    @property
    def means(self) -> Interval:
        """The means that the link reaches."""
        return POSITIVE

    @property
    @abstractmethod
    def form(self) -> LinkForm: ...

    @abstractmethod
    def mean_of(self, ops: ColumnOps, eta: Column) -> Column:
        """The mean, on either engine."""

    def mean(self, eta: Floats) -> Floats:
        return np.asarray(self.mean_of(ARRAYS, eta))

    @abstractmethod
    def predictor(self, mean: Floats) -> Floats: ...

    @abstractmethod
    def slope(self, eta: Floats, mean: Floats) -> Floats:
        """d mean / d eta."""

    @abstractmethod
    def second_over_first_derivative(self, eta: Floats, mean: Floats) -> Floats:
        """The second derivative of the mean over the first."""

    def predictor_at(self, mean: float) -> float:
        """The predictor of one mean, or its limit at an end of `means`."""
        with np.errstate(all="ignore"):
            return float(self.predictor(np.array([float(mean)]))[0])

    def domain(self, family_means: Interval) -> Interval:
        """The predictors whose mean the family allows."""
        reached = self.means.overlap(family_means)
        ends = self.predictor_at(reached.low), self.predictor_at(reached.high)
        return Interval(min(ends), max(ends))


class Log(Link):
    form = LinkForm("log")

    def mean_of(self, ops: ColumnOps, eta: Column) -> Column:
        return ops.exp(eta)

    def predictor(self, mean: Floats) -> Floats:
        return np.log(mean)

    def slope(self, eta: Floats, mean: Floats) -> Floats:
        return mean

    def second_over_first_derivative(self, eta: Floats, mean: Floats) -> Floats:
        return np.ones_like(eta)


class ProbabilityLink(Link):
    means = OPEN_UNIT

    def mean(self, eta: Floats) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(np.clip(self.mean_of(ARRAYS, eta), _TINY, _NEARLY_ONE))


class Logit(ProbabilityLink):
    form = LinkForm("logit")

    def mean_of(self, ops: ColumnOps, eta: Column) -> Column:
        return 1 / (1 + ops.exp(-eta))

    def predictor(self, mean: Floats) -> Floats:
        return np.log(mean) - np.log1p(-mean)

    def slope(self, eta: Floats, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def second_over_first_derivative(self, eta: Floats, mean: Floats) -> Floats:
        return 1 - 2 * mean


class Probit(ProbabilityLink):
    form = LinkForm("probit")

    def mean_of(self, ops: ColumnOps, eta: Column) -> Column:
        return ops.normal_cdf(eta)

    def predictor(self, mean: Floats) -> Floats:
        from scipy.special import ndtri

        return np.asarray(ndtri(mean))

    def slope(self, eta: Floats, mean: Floats) -> Floats:
        return np.maximum(np.exp(-0.5 * eta * eta) / math.sqrt(2 * math.pi), _TINY)

    def second_over_first_derivative(self, eta: Floats, mean: Floats) -> Floats:
        return -eta


class ComplementaryLogLog(ProbabilityLink):
    form = LinkForm("cloglog")

    def mean_of(self, ops: ColumnOps, eta: Column) -> Column:
        hazard = ops.exp(eta)
        # The series keeps the digits that the subtraction loses for a small hazard.
        series = hazard * (1 - hazard / 2 * (1 - hazard / 3 * (1 - hazard / 4 * (1 - hazard / 5))))
        return ops.where(hazard < 2e-3, series, 1 - ops.exp(-hazard))

    def predictor(self, mean: Floats) -> Floats:
        return np.log(-np.log1p(-mean))

    def slope(self, eta: Floats, mean: Floats) -> Floats:
        return (mean - 1) * np.log1p(-mean)

    def second_over_first_derivative(self, eta: Floats, mean: Floats) -> Floats:
        return 1 + np.log1p(-mean)


class _Mirrored(Link):
    """Another link, with the sign of its predictor turned."""

    image: ClassVar[Link]

    @property
    def form(self) -> LinkForm:
        return self.image.form._replace(direction=-1.0)

    def mean_of(self, ops: ColumnOps, eta: Column) -> Column:
        return self.image.mean_of(ops, -eta)

    def predictor(self, mean: Floats) -> Floats:
        return -self.image.predictor(mean)

    def slope(self, eta: Floats, mean: Floats) -> Floats:
        return -self.image.slope(-eta, mean)

    def second_over_first_derivative(self, eta: Floats, mean: Floats) -> Floats:
        return -self.image.second_over_first_derivative(-eta, mean)


class LogInverse(_Mirrored):
    """The Pareto shape, which is one over the mean, is exp(eta)."""

    image = Log("log")


class ShiftedLogInverse(_Mirrored):
    """The Pareto shape is 1 + exp(eta), so every claim has a mean."""

    image, means = Logit("logit"), OPEN_UNIT


class SymmetricLog(Link):
    """The logarithm for means above 1, mirrored through that point below it."""

    means, form = REAL, LinkForm("symmetric log")

    def mean_of(self, ops: ColumnOps, eta: Column) -> Column:
        grown = ops.exp(ops.abs(eta))
        return ops.where(eta >= 0, grown, 2 - grown)

    def predictor(self, mean: Floats) -> Floats:
        return np.copysign(np.log1p(np.abs(mean - 1)), mean - 1)

    def slope(self, eta: Floats, mean: Floats) -> Floats:
        return np.exp(np.abs(eta))

    def second_over_first_derivative(self, eta: Floats, mean: Floats) -> Floats:
        return np.sign(eta)


@dataclass(frozen=True)
class Power(Link):
    """mean = sign * eta ** exponent. A half power is defined for eta > 0 alone."""

    exponent: float
    half: bool = False
    sign: float = 1.0
    predictor_has_units = True

    @property
    def form(self) -> LinkForm:
        return LinkForm("power", exponent=self.exponent, sign=self.sign)

    @property
    def is_odd(self) -> bool:
        """Whether negative predictors give the means of the opposite sign."""
        return not self.half and self.exponent % 2 == 1

    @property
    def is_even(self) -> bool:
        """Whether eta and -eta give the same mean."""
        return not self.half and self.exponent % 2 == 0

    @property
    def means(self) -> Interval:
        return REAL if self.is_odd else POSITIVE if self.sign > 0 else NEGATIVE

    def mean_of(self, ops: ColumnOps, eta: Column) -> Column:
        return self.sign * eta**self.exponent

    def predictor(self, mean: Floats) -> Floats:
        size = np.abs(mean) ** (1 / self.exponent)
        return np.copysign(size, self.sign * mean) if self.is_odd else size

    def slope(self, eta: Floats, mean: Floats) -> Floats:
        return self.sign * self.exponent * eta ** (self.exponent - 1)

    def second_over_first_derivative(self, eta: Floats, mean: Floats) -> Floats:
        return np.zeros_like(eta) if self.exponent == 1 else (self.exponent - 1) / eta

    def domain(self, family_means: Interval) -> Interval:
        """An even power is fitted on its positive side, where the likelihood can be concave."""
        return REAL if self.is_odd and family_means == REAL else super().domain(family_means)


NAMED_LINKS: dict[str, Link] = {
    link.name: link
    for link in (
        Power("identity", 1),
        Log("log"),
        Logit("logit"),
        Probit("probit"),
        ComplementaryLogLog("cloglog"),
        Power("inverse", -1),
        Power("inverse_squared", -0.5, half=True),
        Power("sqrt", 2, half=True),
    )
}

POWER_FORMS = ("power", "half_power", "negative_power", "negative_half_power")


def power_link(form: str, exponent: float) -> Power:
    sign = -1.0 if form.startswith("negative") else 1.0
    return Power(f"{form}:{exponent!r}".removesuffix(".0"), exponent, half="half" in form, sign=sign)

"""What a family must say about itself."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from glmspark.arrays import Floats
from glmspark.errors import InputError, suggestion
from glmspark.families.columns import ARRAYS, Column, ColumnOps, Columns
from glmspark.families.interval import Interval
from glmspark.families.links import NAMED_LINKS, POWER_FORMS, Link, power_link
from glmspark.families.residuals import Observed, Residual
from glmspark.loops.forms import VarianceForm

FAMILIES: dict[str, type["Family"]] = {}
"""Every subclass of `Family` that has a name."""


@dataclass(frozen=True)
class Claims:
    """The rows with a positive response: each pair of a response and a weight, and how many rows have it."""

    y: Floats
    weight: Floats
    rows: Floats


@dataclass(frozen=True)
class LikelihoodSums:
    """All that a likelihood needs to know of the rows and of a fit to them."""

    rows: float
    deviance: float
    totals: Mapping[str, float]
    """The sums of `Family.likelihood_terms` over the rows."""
    weights: Floats
    weight_counts: Floats
    """How many rows have each of `weights`. Both are empty unless the family asks for the histogram."""
    claims: Claims | None = None
    """Where the cells keep them."""


@dataclass(frozen=True)
class Family(ABC):
    """A distribution for y = response / exposure, with variance dispersion * V(mean) / weight."""

    name: ClassVar[str]
    default_link: ClassVar[str] = "log"
    default_dispersion: ClassVar[str] = "pearson"
    fixed_dispersion: ClassVar[bool] = False
    needs_weight_histogram: ClassVar[bool] = False
    varies_with_weight: ClassVar[bool] = False
    """Whether V depends on a row's weight. The weight is then a key of the cells, and they keep their `Claims`."""
    transforms_response: ClassVar[bool] = False
    models_shape: ClassVar[bool] = False
    """Whether the dispersion has a formula of its own, `--shape`."""
    takes_cap: ClassVar[bool] = True
    """Whether a large response may be capped."""
    own_links: ClassVar[tuple[Link, ...]] = ()
    """If any, the family takes these and its canonical link alone."""

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FAMILIES[cls.name] = cls

    @property
    @abstractmethod
    def support(self) -> Interval: ...

    @property
    @abstractmethod
    def means(self) -> Interval: ...

    @property
    def variance_power(self) -> float | None:
        """p, where V(mean) = mean ** p."""
        return None

    @property
    def cell_kind(self) -> str:
        """Families of one kind keep the same sums, so each can be fitted from the other's cells."""
        return self.name.removeprefix("quasi")

    @abstractmethod
    def canonical_link(self) -> Link: ...

    def is_canonical(self, link: Link) -> bool:
        return link == self.canonical_link()

    def at_weight(self, weight: Column, rows: Floats | None = None) -> "Family":
        """The family whose variance and deviance are those of rows of these weights, or of cells of so many rows."""
        return self

    @property
    def variance_form(self) -> VarianceForm | None:
        """Where the compiled loop knows this variance and its deviance."""
        return None

    @abstractmethod
    def variance(self, mean: Floats) -> Floats: ...

    @abstractmethod
    def variance_log_slope(self, mean: Floats) -> Floats:
        """V'(mean) / V(mean)."""

    def unit_deviance(self, y: Floats, mean: Floats) -> Floats:
        """`row_deviance` for arrays, where a family has a faster way."""
        return np.asarray(self.row_deviance(ARRAYS, y, mean))

    @abstractmethod
    def deviance_term(self, ops: ColumnOps, y: Column) -> Column:
        """The part of the unit deviance that is not linear in y. Its sum is all the deviance needs of single rows.

        Where the support includes 0 the term must vanish there, and is never evaluated there.
        """

    @abstractmethod
    def row_deviance(self, ops: ColumnOps, y: Column, mean: Column) -> Column:
        """The unit deviance, on either engine."""

    @abstractmethod
    def is_concave(self, link: Link) -> bool:
        """Whether the log-likelihood is concave in the predictor, whatever the response."""

    @property
    def proper_link(self) -> str | None:
        """A link that makes a proper GLM."""
        return self.default_link

    def residual_kinds(self) -> dict[str, Residual]:
        """The first is the default."""
        return {"deviance": Residual(self.deviance_residual), "pearson": Residual(self.pearson_residual)}

    def residual(self, kind: str | None) -> Residual:
        kinds = self.residual_kinds()
        name = next(iter(kinds)) if kind is None else str(kind).lower().replace("standardized", "standardised")
        if name not in kinds:
            raise InputError(f"The family {self.name} has no {kind!r} residuals. Choose {' or '.join(kinds)}.")
        return kinds[name]

    def pearson_residual(self, ops: ColumnOps, row: Observed) -> Column:
        return (row.y - row.mean) * (row.weight / self.at_weight(row.weight).variance(row.mean)) ** 0.5

    def deviance_residual(self, ops: ColumnOps, row: Observed) -> Column:
        size = (row.weight * ops.abs(self.at_weight(row.weight).row_deviance(ops, row.y, row.mean))) ** 0.5
        return ops.where(row.y < row.mean, -1.0, 1.0) * size

    def transform(self, ops: ColumnOps, y: Column) -> Column:
        """The quantity whose mean is modelled."""
        return y

    def cell_terms(self, ops: ColumnOps, y: Column, weight: Column) -> Columns:
        """Row values that this family needs summed per cell, beyond the moments."""
        return {}

    def likelihood_terms(self, ops: ColumnOps, y: Column, weight: Column) -> Columns:
        """Row values that the likelihood needs summed over all rows. At y = 0 the rule of `deviance_term` holds."""
        return {}

    def ml_dispersion(self, sums: LikelihoodSums) -> float:
        """NaN where the family has no dispersion in a likelihood that cells determine."""
        return math.nan

    def log_likelihood(self, sums: LikelihoodSums, dispersion: float) -> float:
        """Under a fixed dispersion, `likelihood_terms` gives the saturated model's as `log_density`."""
        saturated = sums.totals.get("log_density", math.nan) if self.fixed_dispersion else math.nan
        return saturated - sums.deviance / 2

    def moments(self, ops: ColumnOps, mean: Column, dispersion: Column, weight: Column) -> tuple[Column, Column]:
        """The expectation and variance of y, given the link's mean."""
        return mean, dispersion * self.at_weight(weight).variance(mean) / weight

    def quantile(self, ops: ColumnOps, mean: Column, dispersion: Column, weight: Column, probability: float) -> Column:
        raise InputError(
            f"The family {self.name} has no quantile in closed form. Quantiles are offered for gaussian, pareto1, "
            "shifted_lognormal and loglinear_normal."
        )

    def meaning(self, dispersion: float) -> str | None:
        """For a rating table: how the link's mean m gives the prediction, where it is not that already."""
        return None

    def infinite_moment(self, order: int) -> str | None:
        """Why a moment of the response can be infinite, where the model and not an overflow makes it so."""
        return None

    @property
    def priceless_means(self) -> tuple[Interval, str] | None:
        """Means of the link that give no price, and a warning in which {cells} names where they were fitted."""
        return None

    @property
    def limit_refusal(self) -> Callable[[Link, str, float], str] | None:
        """Where a cell whose mean runs to its limit may not be set aside: the error, from the cell and its mean."""
        return None

    @property
    def exact_cell_results(self) -> tuple[str, Callable[[Floats, Floats, float], dict[str, Any]]] | None:
        """For a saturated model: a field of the result, and its columns from the rows, means and confidence."""
        return None

    def link(self, name: str | None = None) -> Link:
        link = self.find_link(name or self.default_link)
        if link.means.overlap(self.means).is_empty:
            raise InputError(
                f"The link {link.name} gives means in {link.means}, but a {self.name} mean lies in {self.means}. "
                f"Choose another link, such as {self.default_link}."
            )
        return link

    def find_link(self, name: str) -> Link:
        """The link of that name, whether or not it can give this family a mean."""
        if name == "canonical":
            return self.canonical_link()
        if own := {link.name: link for link in self.own_links}:
            if name not in own:
                raise InputError(f"The family {self.name} has no link {name!r}. Choose {', '.join(own)} or canonical.")
            return own[name]
        if name in NAMED_LINKS:
            return NAMED_LINKS[name]
        form, _, exponent = name.partition(":")
        if form not in POWER_FORMS:
            choices = [*NAMED_LINKS, "canonical", *(f"{form}:G" for form in POWER_FORMS)]
            raise InputError(f"The family {self.name} has no link {name!r}. {suggestion(name, choices)}")
        try:
            value = float(exponent)
        except ValueError:
            value = math.nan
        if not 0.01 <= abs(value) <= 100:
            raise InputError(
                f"The link {name!r} needs an exponent G, as in {form}:2, whose size is from 0.01 to 100 "
                "(the mean is eta^G). For a multiplicative model use the link log."
            )
        return power_link(form, value)

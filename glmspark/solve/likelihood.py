"""Half the deviance of the cells' means, with its score and curvature: the function that every estimator works on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glmspark import loops
from glmspark.arrays import Floats, Ints, Mask, inner
from glmspark.cells.rows import SANDWICH
from glmspark.design import Block, CellTerms, Design
from glmspark.families import Family, Link, Log
from glmspark.families.binomial import QuasiBinomial
from glmspark.families.interval import Interval
from glmspark.families.links import NAMED_LINKS
from glmspark.solve.objective import Point
from glmspark.solve.within import WithinCells
from glmspark.spec import RowOptions


@dataclass(frozen=True, eq=False)
class Likelihood:
    design: Design
    family: Family
    link: Link
    domain: Interval
    barrier: float = 0.0
    """The multiple of each cell's weight on a barrier of one over the distance to each end of the domain."""

    @staticmethod
    def of(design: Design, options: RowOptions) -> "Likelihood":
        family = options.make_family()
        link = family.link(options.link)
        return Likelihood(design, family, link, link.domain(family.means))

    @cached_property
    def is_canonical(self) -> bool:
        """If so, the observed curvature is the Fisher information."""
        return self.family.is_canonical(self.link)

    @property
    def is_log_power(self) -> bool:
        return isinstance(self.link, Log) and self.family.variance_power is not None

    @property
    def is_logistic(self) -> bool:
        return isinstance(self.family, QuasiBinomial) and self.is_canonical

    @property
    def is_convex(self) -> bool:
        """If so, the observed curvature is never negative."""
        return self.is_logistic or (self.is_log_power and 1 <= (self.family.variance_power or 0) <= 2)

    @property
    def has_constant_weights(self) -> bool:
        return self.family.variance_power == 0 and self.link == NAMED_LINKS["identity"]

    @cached_property
    def means(self) -> Interval:
        """Those that the link and the family both allow."""
        return self.link.means.overlap(self.family.means)

    def family_in(self, block: Block) -> Family:
        return self.family.at_weight(block["weight"], block["rows"])

    def is_linkable(self, means: Floats) -> Mask:
        inside = self.means.contains(means)
        return np.asarray(inside if np.isfinite(self.link.predictor_at(0)) else inside & (means != 0))

    @cached_property
    def escapes(self) -> list[tuple[float, int]]:
        """The ends of the mean's range that the link reaches only at infinity, each with that infinity's sign."""
        limits = {end: self.link.predictor_at(end) for end in (self.means.low, self.means.high) if np.isfinite(end)}
        return [(end, int(np.sign(limit))) for end, limit in limits.items() if np.isinf(limit)]

    def escape_directions(self, block: Block) -> Ints:
        """For each cell +1 or -1 if its likelihood rises for ever as its predictor moves that way, else 0."""
        directions = np.zeros(len(block), np.int8)
        for end, direction in self.escapes:
            directions += (block["mean"] <= end if end == self.means.low else block["mean"] >= end) * np.int8(direction)
        return directions

    def holding_back(self, block: Block) -> list[Floats]:
        """For each way of escape, 1 for the cells that do not take it."""
        means, low = block["mean"], self.means.low
        return [(means > end if end == low else means < end).astype(float) for end, _ in self.escapes]

    def at(self, beta: Floats, fisher: bool = False) -> Point | None:
        products = self.design.products(lambda block: self.terms(block, beta, fisher))
        if not np.isfinite(products.sums).all() or not np.isfinite(products.vectors[0]).all():
            return None
        loss, magnitude, scale = map(float, products.sums)
        return Point(beta, loss, magnitude, scale, products.vectors[0], products.grams[0])

    def terms(self, block: Block, beta: Floats, fisher: bool) -> CellTerms:
        """The loss, its magnitude and scale; each cell's score; and its curvature."""
        eta = block.predictor(beta)
        if self.is_logistic:
            score, curvature, (loss, scale) = loops.logit_terms(eta, block["weight"], block["mean"])
            return CellTerms((loss, loss + scale, scale), [score], [curvature])
        return (self.log_power_terms if self.is_log_power else self._general_terms)(block, eta, fisher)

    def _general_terms(self, block: Block, eta: Floats, fisher: bool) -> CellTerms:
        link, weight, observed = self.link, block["weight"], block["mean"]
        family = self.family_in(block)
        if self.domain.has_an_end and not (self.domain.low < eta.min() and eta.max() < self.domain.high):
            return CellTerms((np.inf, 0.0, 0.0), [np.zeros(len(eta))], [np.zeros(len(eta))])
        given = eta, weight, observed, not fisher and not self.is_canonical
        terms = loops.general_terms(link.form, family.variance_form, *given) or terms_in_numpy(link, family, *given)
        score, curvature, (loss, rounding, information, scaled_information) = terms
        magnitude, scale = loss + rounding, scaled_information if link.predictor_has_units else information
        if not self.design.is_merged:
            # Spark may batch the rows differently in each pass, and the loss must not follow that.
            within = WithinCells.of(block, self.family)
            loss, magnitude = loss + within.less_the_rows / 2, magnitude + within.magnitude
        for end in (self.domain.low, self.domain.high) if self.barrier else ():
            if np.isfinite(end):
                gap = eta - end
                heights = self.barrier * weight / np.abs(gap)
                loss, magnitude = loss + heights.sum(), magnitude + inner(heights, 1 + np.abs(eta).max() / np.abs(gap))
                score += heights / gap
                curvature += 2 * heights / gap**2
        return CellTerms((loss, magnitude, scale), [score], [curvature])

    def log_power_terms(self, block: Block, eta: Floats, fisher: bool) -> CellTerms:
        """The pricing case needs no logarithm, and has a loop of its own."""
        p = self.family.variance_power
        assert p is not None
        score, curvature, sums = loops.log_power_terms(eta, block["weight"], block["mean"], p, 0 if fisher else p - 1)
        expected, actual, linear = map(float, sums)
        first, second = linear if p == 2 else expected / (2 - p), linear if p == 1 else actual / (1 - p)
        return CellTerms((first - second, abs(first) + abs(second) + expected, expected), [score], [curvature])


def terms_in_numpy(
    link: Link, family: Family, eta: Floats, weight: Floats, observed: Floats, is_observed: bool
) -> tuple[Floats, ...]:
    """Each cell's score and curvature, and four sums.

    They are the loss, what rounding the means adds to its magnitude, and the information without and with eta ** 2.
    """
    mean = link.mean(eta)
    slope = link.slope(eta, mean)
    gain = weight * (slope / family.variance(mean))
    score, curvature = gain * (observed - mean), gain * slope
    loss = 0.5 * inner(weight, family.unit_deviance(observed, mean))
    rounding = inner(np.abs(score), np.abs(eta) + np.abs(mean / slope))
    sums = np.array([loss, rounding, curvature.sum(), inner(curvature * eta, eta)])
    if is_observed:
        curvature -= score * (link.second_over_first_derivative(eta, mean) - slope * family.variance_log_slope(mean))
    return score, curvature, sums


def squared_residuals(block: Block, mean: Floats) -> Floats:
    """Each cell's sum over rows of (weight * (y - mean)) ** 2. Without weights the plain moments serve."""
    prefix = SANDWICH if SANDWICH + "mean" in block.stats else ""
    return block[prefix + "spread"] + block[prefix + "weight"] * (block[prefix + "mean"] - mean) ** 2

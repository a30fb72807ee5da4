"""The one driver from a source of cells to the fit of a generalised linear model, by whatever route."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from glmspark import progress
from glmspark.arrays import Floats
from glmspark.cells import CellSource, Table, added
from glmspark.cells.blocks import Blocks
from glmspark.design import NO_ESTIMATE, Block
from glmspark.errors import InputError
from glmspark.fit.assembly import assemble
from glmspark.fit.clusters import cluster_sums
from glmspark.fit.profile import profiled
from glmspark.fit.setup import Setup, rolled_up
from glmspark.inference import posterior
from glmspark.inference.contrasts import with_contrasts
from glmspark.inference.measures import FitSums, dispersion_table, sums_at, sums_at_limits
from glmspark.inference.result import Fit
from glmspark.solve.choice import dispersion_method
from glmspark.solve.credibility import credibility
from glmspark.solve.estimators import estimator_named
from glmspark.solve.existence import Outcome, fit_what_exists
from glmspark.solve.penalised import penalised_estimate
from glmspark.solve.problem import Estimate, IllConditionedError, Problem, factorised
from glmspark.solve.restrictions import Restrictions, restricted_mle
from glmspark.solve.variance_components import several_credibilities
from glmspark.spec import INTERCEPT, Formula, Options


def fit_glm(
    source: CellSource,
    formula: Formula,
    options: Options,
    previous: Fit | None = None,
    clusters: Blocks[Table] | None = None,
    start_of: Callable[[Setup], Floats] | None = None,
) -> Fit:
    """`formula` has its plain names typed. A previous fit supplies the base levels and the starting point.

    `clusters` are the same cells by `--cluster`. `start_of` gives a starting point where there is no previous fit.
    """
    setup = Setup.of(rolled_up(source, [formula]), formula, options, previous)
    estimator, restrictions = estimator_of(setup), setup.restrictions
    # Under other contrasts the earlier coefficients are no start for reference coding.
    is_reference = options.contrasts == "reference" and options.contrast_matrix is None
    start = setup.carried_over(previous.coefficients) if previous is not None and is_reference else None
    start = start_of(setup) if previous is None and start_of is not None else start

    def refit(setup: Setup, start: Floats | None) -> Outcome:
        return fit_what_exists(setup.selector, setup.likelihood, setup.options, estimator, start, setup.anchored)

    if options.estimated is None:
        outcome = refit(setup, start)
    else:
        setup, outcome = profiled(setup, options.estimated, refit, start)

    progress.report("Standard errors")
    sums = _sums(setup, outcome, with_covariance=True)
    # The overall mean is the null model's estimate only where the rows differ in nothing but their weight.
    null = _null_deviance(setup) if source.outline.spec.row_keys else sums.deviance(setup.cells, null=True)
    by_cluster = None if clusters is None else cluster_sums(clusters, setup, outcome)
    fit = assemble(setup, outcome, sums, null, by_cluster)
    if restrictions is not None and options.draws and fit.statistics.converged and outcome.columns.free.any():
        fit = _with_posterior(
            fit, outcome, restrictions.for_fit(outcome.columns.undetermined, outcome.columns.to_user), options.draws
        )
    part = with_contrasts(fit.coefficients, setup.selector, options.contrasts, options.contrast_matrix)
    return replace(fit, coefficients=part)


def estimator_of(setup: Setup) -> Callable[[Problem], Estimate]:
    random_terms = setup.selector.formula.random_terms
    if setup.selector.penalised_terms:
        return partial(penalised_estimate, restrictions=setup.restrictions, dispersion_at=_dispersion_at(setup))
    if len(random_terms) > 1:
        return several_credibilities
    if random_terms:
        return partial(credibility, dispersion_at=_dispersion_at(setup))
    if setup.restrictions is not None:
        return partial(restricted_mle, restrictions=setup.restrictions)
    return estimator_named(setup.options.method).estimate  # type: ignore[no-any-return]


def _sums(setup: Setup, outcome: Outcome, with_covariance: bool = False) -> FitSums:
    estimate, overall = outcome.estimate, setup.overall_mean
    sums = None if outcome.set_aside is None else sums_at_limits(setup.likelihood, outcome.set_aside, overall)
    if outcome.problem is not None:
        information = with_covariance and estimate.information is None
        meat = with_covariance and setup.options.cov != "fisher" and estimate.own_covariance is None
        sums = added(
            sums, sums_at(outcome.problem.likelihood, estimate.beta, overall, information, meat, estimate.on_boundary)
        )
    assert sums is not None
    return sums


def _dispersion_at(setup: Setup) -> Callable[[Problem, Floats], float]:
    """The chosen estimate of the dispersion, at any coefficients."""
    cells, family = setup.cells, setup.likelihood.family
    method = dispersion_method(family, setup.options)

    def at(problem: Problem, beta: Floats) -> float:
        if method == "fixed":
            return 1.0
        sums = sums_at(problem.likelihood, beta, setup.overall_mean)
        return dispersion_table(cells, family, sums, cells.n_rows - int(problem.free.sum()))[method]

    return at


def _null_deviance(setup: Setup) -> float:
    """The null model has an intercept and the offset, whether or not the model has an intercept."""
    formula = replace(setup.selector.formula, terms=(INTERCEPT,))
    options = replace(setup.options, method="mle", cfe="weighted", fixed=None, max_iterations=Options.max_iterations)
    options = options.without_penalty()
    try:
        flat = Setup.of(setup.source, formula, options, None)
        mle = estimator_named("mle").estimate
        outcome = fit_what_exists(flat.selector, flat.likelihood, options, mle, None, np.zeros(1, bool))
    except InputError:
        return math.nan
    return _sums(flat, outcome).deviance(flat.cells) if outcome.estimate.converged else math.nan


def _with_posterior(fit: Fit, outcome: Outcome, restrictions: Restrictions, draws: int) -> Fit:
    """The dispersion is held at its estimate."""
    problem, mode, dispersion = outcome.problem, outcome.estimate.beta, fit.statistics.dispersion
    assert problem is not None
    likelihood, options, free = problem.likelihood, problem.options, problem.free

    def log_density_in(block: Block) -> posterior.LogDensity:
        effects, eta, family = block.matrix(free), block.predictor(mode), likelihood.family_in(block)

        def log_density(moves: Floats) -> Floats:
            moved = eta + moves @ effects
            deviances = family.unit_deviance(block["mean"], likelihood.link.mean(moved)) @ block["weight"]
            return np.where(likelihood.domain.contains(moved).all(axis=1), deviances, np.inf) / (-2 * dispersion)

        return log_density

    point = likelihood.at(mode, fisher=True)
    if point is None or not dispersion > 0:
        raise IllConditionedError
    information, density = (
        factorised(point.curvature, free),
        posterior.summed_over(problem.design, log_density_in, free, draws),
    )
    sample = posterior.sample_posterior(
        mode, point.score, information, dispersion, restrictions, density, draws, options.seed
    )
    quality, warnings = sample.quality()
    part = fit.coefficients
    columns = sample.columns(outcome.columns.to_user, options.confidence)
    known = {name: np.where(part.status == NO_ESTIMATE, np.nan, values) for name, values in columns.items()}
    part = replace(part, experience=part.experience | known)
    return replace(
        fit, coefficients=part, details={**fit.details, "posterior": quality}, warnings=(*fit.warnings, *warnings)
    )

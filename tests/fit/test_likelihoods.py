"""The negative binomial and Tweedie's likelihood, against statsmodels and SciPy on the rows."""

import json
import math
from decimal import Decimal, localcontext
from pathlib import Path

import numpy as np
import patsy
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import glmspark
from glmspark.families import Claims
from glmspark.families.compound_poisson import SaturatedDensity
from glmspark.families.negative_binomial import saturated
from tests.support import assert_same_fit, by_name, portfolio

DATA = portfolio(2000)
DATA["counts"] = np.random.default_rng(1).negative_binomial(1.5, 1 / (1 + DATA.years * (1 + (DATA.area == "city"))))
X = patsy.dmatrix("area + age", DATA)
COUNTS = dict(formula="counts ~ area + age", family="negative_binomial", exposure="years", base="first")
AMOUNTS = dict(formula="amount ~ area + age", family="tweedie", exposure="years", base="first")


def column(model, field):
    return list(by_name(model, field).values())


def counts_on_rows(theta, design=X, weight=DATA.years, offset=0):
    family = sm.families.NegativeBinomial(alpha=1 / theta)
    return sm.GLM(DATA.counts, design, family, offset=np.log(weight) + offset).fit(tol=1e-14)


def log_density(y, mean, dispersion, p, most=400):
    """From the definition: a Poisson number of gamma claims."""
    rate, scale = mean ** (2 - p) / (2 - p) / dispersion, dispersion * (p - 1) * mean ** (p - 1)
    found, n, some = -rate, np.arange(1, most)[:, None], y > 0
    terms = stats.poisson.logpmf(n, rate[some]) + stats.gamma.logpdf(y[some], n * (2 - p) / (p - 1), scale=scale[some])
    found[some] = special.logsumexp(terms, axis=0)
    return found.sum()


def amounts_on_rows(p, offset=None):
    y, w = (DATA.amount / DATA.years).values, DATA.years.values
    mean = sm.GLM(y, X, sm.families.Tweedie(None, p), var_weights=w, offset=offset).fit(tol=1e-13).mu
    best = optimize.minimize_scalar(lambda s: -log_density(y, np.array(mean), np.exp(s) / w, p, 40), (4, 5), tol=1e-10)
    return -best.fun, np.exp(best.x)


@pytest.mark.parametrize("more", [{}, dict(offset="o")])
def test_theta_maximises_the_likelihood_of_the_rows(more):
    result, offset = glmspark.glm(data=DATA, **COUNTS, **more).to_dict(), DATA.o * bool(more)
    theta = result["theta"]
    before, fit, after = (counts_on_rows(theta + step, offset=offset) for step in (-1e-3, 0, 1e-3))
    curvature = (2 * fit.llf - before.llf - after.llf) / 1e-6
    assert abs(after.llf - before.llf) / 2e-3 / curvature < 1e-5
    assert result["theta_std_error"] == pytest.approx(curvature**-0.5, rel=0.01)
    assert column(result, "estimate") == pytest.approx(fit.params.values, rel=1e-6)
    assert column(result, "std_error") == pytest.approx(fit.bse.values, rel=1e-6)
    null = counts_on_rows(theta, X[:, :1], offset=offset)
    figures = [result[name] for name in ("log_likelihood", "aic", "deviance", "null_deviance", "pearson_chi2")]
    assert figures == pytest.approx([fit.llf, fit.aic + 2, fit.deviance, null.deviance, fit.pearson_chi2], rel=1e-8)


def test_a_given_theta_scores_and_tests_as_the_rows_do(tmp_path):
    glmspark.glm(data=DATA, theta=2, cov="hc0", **COUNTS).save(tmp_path / "model.json")
    model, fit = glmspark.load(tmp_path / "model.json"), counts_on_rows(2)
    assert json.loads((tmp_path / "model.json").read_text())["format_version"] == 2
    scores, bread = fit.model.score_obs(fit.params), fit.normalized_cov_params.values
    assert model.covariance() == pytest.approx(bread @ scores.T @ scores @ bread, rel=1e-5)
    assert model.statistics.aic == pytest.approx(fit.aic)
    assert model.predict(DATA, variance=True).prediction_variance.values == pytest.approx(fit.mu + fit.mu**2 / 2)
    for kind in ("deviance", "pearson"):
        assert model.residuals(DATA, kind) == pytest.approx(getattr(fit, f"resid_{kind}").values, abs=1e-6)


def test_a_term_is_tested_under_the_whole_models_theta():
    theta, (_, age) = glmspark.glm(data=DATA, **COUNTS).family.theta, glmspark.drop1(data=DATA, **COUNTS)
    full, smaller = counts_on_rows(theta), counts_on_rows(theta, X[:, :-1])
    assert (age["statistic"], age["aic"]) == pytest.approx((2 * (full.llf - smaller.llf), smaller.aic + 2))


def test_counts_that_are_not_overdispersed_get_the_poisson_fit():
    model, plain = (
        glmspark.glm("hits ~ area", DATA, family=f, exposure="trials") for f in (COUNTS["family"], "poisson")
    )
    assert model.converged and "not overdispersed" in model.warnings[0]
    assert by_name(model, "std_error") == pytest.approx(by_name(plain, "std_error"), rel=1e-4)


@pytest.mark.parametrize("options", [COUNTS, dict(AMOUNTS, power="ml")])
def test_a_level_without_claims_changes_no_other_estimate(options):
    rows = DATA.assign(counts=DATA.counts * (DATA.area != "town"), amount=DATA.amount * (DATA.area != "town"))
    whole, rest = (glmspark.glm(data=data, **options) for data in (rows, rows[rows.area != "town"]))
    assert whole.fit.parameters == pytest.approx(rest.fit.parameters)
    assert whole.statistics.log_likelihood == pytest.approx(rest.statistics.log_likelihood)


@pytest.mark.parametrize("p", [1.02, 1.3, 1.7, 1.98])
@pytest.mark.parametrize("rate", [1e-3, 1, 40, 3000])
def test_the_series_is_the_compound_density(p, rate):
    y, weight = np.array([0.7, 1, 2.5]), np.array([1, 1.3, 0.4])
    dispersion = 1 / rate / (2 - p)
    ours = SaturatedDensity.of(Claims(y, weight, np.ones(3)), p).at(dispersion)
    assert ours == pytest.approx(log_density(y, y, dispersion / weight, p, 6000), abs=1e-5 if p < 1.1 else 1e-8)


def test_tweedies_ml_dispersion_with_an_offset():
    result = glmspark.glm(data=DATA, power=1.4, dispersion="ml", offset="o", **AMOUNTS).to_dict()
    likelihood, dispersion = amounts_on_rows(1.4, DATA.o.values)
    assert (result["log_likelihood"], result["aic"]) == pytest.approx((likelihood, 12 - 2 * likelihood), rel=1e-10)
    assert result["dispersion"] == pytest.approx(dispersion, rel=1e-6)


def test_tweedies_power_maximises_the_profile(tmp_path):
    glmspark.glm(data=DATA, power="ml", offset="o", **AMOUNTS).save(tmp_path / "model.json")
    model = glmspark.load(tmp_path / "model.json")
    power = model.to_dict()["power"]
    before, here, after = (amounts_on_rows(power + step, DATA.o.values)[0] for step in (-1e-3, 0, 1e-3))
    assert abs(after - before) / (2 * here - before - after) < 0.01
    assert model.statistics.aic == pytest.approx(14 - 2 * here, rel=1e-10)
    given = glmspark.glm(data=DATA, power=power, offset="o", dispersion="ml", **AMOUNTS)
    assert by_name(model) == pytest.approx(by_name(given)) and model.family == given.family
    assert "by maximum likelihood" in model.summary()


def test_a_plain_tweedie_fit_keeps_no_claims():
    options = dict(family="tweedie", exposure="years")
    plain, kept = (glmspark.aggregate("amount ~ area", DATA, power=power, **options) for power in (1.5, "ml"))
    assert (len(plain.totals), len(kept.totals)) == (1, 1 + (DATA.amount > 0).sum()) and kept.n_cells == 4
    assert glmspark.glm(data=plain).to_dict()["aic"] is None
    with pytest.raises(glmspark.InputError, match="with keep_claims"):
        glmspark.glm(data=plain, dispersion="ml")
    chosen = dict(power=1.7, dispersion="ml")
    assert_same_fit(glmspark.glm(data=kept, **chosen), glmspark.glm("amount ~ area", DATA, **chosen, **options))


def test_stored_claims_take_the_second_format_and_keep_opening(tmp_path):
    rows = dict(g=list("aaaabbbb"), e=[1, 0.5] * 4, y=[0, 0, 7, 1, 9, 0, 0, 4])
    options = dict(family="negative_binomial", exposure="e")
    glmspark.aggregate("y ~ g", rows, **options).save(tmp_path / "cells")
    assert json.loads((tmp_path / "cells" / "manifest.json").read_text())["format_version"] == 2
    for path in (tmp_path / "cells", Path(__file__).parents[1] / "fixtures" / "cells-v2-claims"):
        assert_same_fit(glmspark.glm(data=path), glmspark.glm("y ~ g", rows, **options), 1e-6)


LIKELIHOODS = [COUNTS, dict(AMOUNTS, power="ml"), dict(AMOUNTS, power=1.6, dispersion="ml")]


@pytest.mark.parametrize("options", LIKELIHOODS)
def test_past_the_budget_and_from_a_state(options, tmp_path):
    expected = glmspark.glm(data=DATA, **options)
    assert_same_fit(glmspark.glm(data=DATA, memory_gb=1e-6, **options), expected, 1e-6)
    glmspark.update(state=tmp_path / "state", data=DATA[:900], **options)
    glmspark.update(state=tmp_path / "state", data=DATA[900:])
    assert_same_fit(glmspark.glm(data=tmp_path / "state"), expected, 1e-6)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_a_rate_with_weights_and_other_links_and_methods():
    expected, rates = glmspark.glm(data=DATA, **COUNTS), DATA.assign(counts=DATA.counts / DATA.years)
    assert_same_fit(glmspark.glm(data=rates, **dict(COUNTS, exposure=None, weights="years")), expected, 1e-6)
    stepped = glmspark.glm(data=DATA, theta=expected.family.theta, method="one_step", **COUNTS)
    assert by_name(stepped) == pytest.approx(by_name(expected), abs=1e-3)
    fit = sm.GLM(DATA.counts, X, sm.families.NegativeBinomial(sm.families.links.Sqrt(), 0.5)).fit(tol=1e-14)
    model = glmspark.glm(data=DATA, theta=2, link="sqrt", **dict(COUNTS, exposure=None))
    assert column(model, "estimate") + column(model, "std_error") == pytest.approx([*fit.params, *fit.bse], rel=1e-5)


@pytest.mark.parametrize(
    "models",
    [
        dict(
            frequency=dict(formula="claims ~ area", family="negative_binomial", exposure="years", cluster="age"),
            severity=dict(formula="amount ~ (1 | area) + (1 | area:zone)", exposure="claims"),
        ),
        dict(pure_premium=dict(formula="amount ~ area", power="ml", exposure="years")),
    ],
)
def test_repricing_follows_the_previous_run(models, tmp_path):
    swapped = DATA.assign(area=DATA.area.replace({"city": "town", "town": "city"}))
    for data in (DATA, swapped):
        run = glmspark.reprice(models, data=data, holdout=data, out=tmp_path / "prices")
    role, section = next(iter(models.items()))
    published, direct = run.models()[role], glmspark.glm(data=swapped, **{"family": "tweedie", **section})
    assert published.fit.parameters == pytest.approx(direct.fit.parameters) and direct.fit.parameters
    assert list(published.fit.base_levels.values()) == ["city"] != list(direct.fit.base_levels.values())


@pytest.mark.parametrize("theta", [3, 99.9, 100, 5e4, 1e8])
def test_the_saturated_negative_binomial_keeps_its_digits(theta):
    with localcontext(prec=50):
        size = Decimal(theta)
        exact = [
            math.prod((size + j) / (j + 1) for j in range(k)).ln()
            + k * (k / (size + k)).ln()
            + size * (size / (size + k)).ln()
            for k in (1, 2, 7)
        ]
    assert saturated(np.array([1.0, 2, 7]), theta) == pytest.approx(list(map(float, exact)), abs=2e-13, rel=0)


@pytest.mark.parametrize("seed", range(6))
def test_counts_that_are_not_overdispersed_take_theta_to_its_end(seed):
    random = np.random.default_rng(seed)
    rows = {"area": random.choice(list("abc"), 20_000), "claims": random.binomial(40, 0.02, 20_000) * 1.0}
    rows["claims"][:2000] = 1
    model = glmspark.glm("claims ~ area", rows, family="negative_binomial")
    assert model.fit.parameters["theta"] == pytest.approx(1e5) and "not overdispersed" in " ".join(model.warnings)


@pytest.mark.parametrize("options", LIKELIHOODS[:2])
def test_on_spark(options, spark):
    frame, expected = spark.createDataFrame(DATA), glmspark.glm(data=DATA, **options)
    assert_same_fit(glmspark.glm(data=frame, frame_route="group_by", **options), expected, 1e-6)
    residuals = expected.residuals(frame).toPandas().residual.values
    assert residuals == pytest.approx(expected.residuals(DATA))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(COUNTS, theta=0), "must be from 1e-8"),
        (dict(COUNTS, theta="big"), "a finite number, or ml"),
        (dict(COUNTS, method="one_step"), "Estimating theta needs"),
        (dict(COUNTS, link="canonical"), "changes with theta"),
        (dict(COUNTS, family="poisson", theta="ml"), "takes no theta"),
        (dict(COUNTS, keep_claims=True), "for the likelihood of"),
        (dict(AMOUNTS, power=2.5, dispersion="ml"), "power between 1 and 2"),
        (dict(AMOUNTS, power="ml", formula="amount ~ (1 | area)"), "Give the power as a number"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(glmspark.InputError, match=message):
        glmspark.glm(data=DATA, **options)

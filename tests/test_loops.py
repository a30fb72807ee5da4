"""The compiled loops and their NumPy twins, against pandas and each other."""

import shutil
import sysconfig
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import glmspark
from glmspark import loops
from glmspark.cells.grouping import summed
from glmspark.design import Gram
from glmspark.families.base import FAMILIES
from glmspark.families.links import NAMED_LINKS, POWER_FORMS
from glmspark.loops.loading import load_compiled
from glmspark.solve.lasso import Kinks
from glmspark.solve.likelihood import terms_in_numpy
from tests.support import assert_same_fit, portfolio

COMPILED = loops.compiled
needs_compiled = pytest.mark.skipif(COMPILED is None, reason="built without the compiled loops")


@pytest.fixture(params=["numpy", pytest.param("compiled", marks=needs_compiled)])
def either(request, monkeypatch):
    monkeypatch.setattr(loops, "compiled", COMPILED if request.param == "compiled" else None)


def test_they_are_built_where_there_is_a_compiler(monkeypatch):
    if not shutil.which((sysconfig.get_config_var("CC") or "cc").split()[0]):
        pytest.skip("no C compiler")
    monkeypatch.delenv("GLMSPARK_COMPILED", raising=False)
    assert load_compiled() is not None
    monkeypatch.setenv("GLMSPARK_COMPILED", "0")
    assert load_compiled() is None


@given(
    length=st.sampled_from([1, 2, 255, 256, 257, 3000]),
    distinct=st.sampled_from([1, 3, 700, 10**6]),
    step=st.sampled_from([1, 10**5, 2**41]),
    has_spread=st.booleans(),
)
def test_sums_by_key_against_pandas(either, length, distinct, step, has_spread):
    random = np.random.default_rng(length)
    keys = 5 + random.integers(0, distinct, length) * step
    # Every other element, so that no array is contiguous.
    weight, mean, spread, other = random.uniform(0.1, 2, (4, 2 * length))[:, ::2]
    stats = {"weight": weight, "mean": mean, "other": other} | ({"spread": spread} if has_spread else {})
    (found,), totals = summed((keys,), stats)

    def by_key(values):
        return pd.Series(values).groupby(keys).sum()

    centre = by_key(weight * mean) / by_key(weight)
    squares = by_key(weight * (mean - centre[keys].to_numpy()) ** 2 + spread * has_spread)
    assert found.tolist() == centre.index.tolist()
    expected = {"rows": by_key(np.ones(length)), "weight": by_key(weight), "mean": centre, "spread": squares}
    for name, values in (expected | {"other": by_key(other)}).items():
        np.testing.assert_allclose(totals[name], values, rtol=1e-12, atol=1e-25)


@pytest.mark.parametrize("length", [0, 1, 331, 332, 333, 5000])
def test_cross_tabulation(either, length):
    random = np.random.default_rng(1)
    first, second, values = random.integers(0, 7, length), random.integers(0, 5, length), random.normal(size=length)
    expected = np.zeros((7, 5))
    np.add.at(expected, (first, second), values)
    first, second = loops.as_index(first), loops.as_index(second)
    np.testing.assert_allclose(loops.tabulated(values, first, 7, second, 5), expected.ravel(), atol=1e-12)
    np.testing.assert_allclose(loops.tabulated(values, first, 7), expected.sum(axis=1), atol=1e-12)


@pytest.mark.parametrize("length", [1, 7, 512, 1031, 5000])
@pytest.mark.parametrize(("bundles", "slopes"), [(0, 2), (1, 0), (3, 3), (4, 5)])
def test_products_of_bundles_against_a_dense_matrix(either, length, bundles, slopes):
    random = np.random.default_rng(length)
    codes, dense = random.integers(0, 256, (bundles, length), np.uint8), random.normal(size=(slopes, length))
    indicators = 1.0 * (codes[:, None, :] == np.arange(256)[:, None])
    effects, coefficients = random.normal(size=(bundles, 256)), random.normal(size=slopes)
    expected = np.einsum("bc,bci->i", effects, indicators) + coefficients @ dense
    np.testing.assert_allclose(loops.predictor(codes, effects, dense, coefficients), expected, atol=1e-12)

    weight = random.uniform(size=length)
    values = [(np.broadcast_to(1.0, length), -1), (np.broadcast_to(2.0, length), -1)]
    values += [(weight, scale) for scale in range(-1, slopes)]
    scaled = np.array([row * (1 if scale < 0 else dense[scale]) for row, scale in values])
    by_code, by_slope = loops.margins(codes, dense, values)
    np.testing.assert_allclose(by_code, np.einsum("vi,bci->vbc", scaled, indicators), atol=1e-11)
    np.testing.assert_allclose(by_slope, np.triu(scaled @ dense.T, -3), atol=1e-10)


@pytest.mark.parametrize("power", [0, 1, 1.4, 2, 3])
def test_the_terms_of_the_log_link(either, power):
    random = np.random.default_rng(2)
    eta, weight, y = random.normal(0, 3, 2500), random.uniform(size=2500), random.exponential(size=2500)
    mean = np.exp(eta)
    score, curvature, sums = loops.log_power_terms(eta, weight, y, power, power - 1)
    size = weight * (y + mean) * mean ** (1 - power)
    assert np.abs((score - weight * (y - mean) * mean ** (1 - power)) / size).max() < 1e-14
    above, below = (loops.log_power_terms(eta + step, weight, y, power, 0)[0] for step in (1e-5, -1e-5))
    assert np.abs((curvature - (below - above) / 2e-5) / size).max() < 1e-8
    linear = (weight if power == 2 else weight * y) @ eta
    np.testing.assert_allclose(sums, [weight @ mean ** (2 - power), weight @ (y * mean ** (1 - power)), linear])


def test_the_terms_of_the_logit(either):
    random = np.random.default_rng(2)
    eta, weight = np.r_[random.normal(0, 3, 2500), 0, -600, 600], random.uniform(size=2503)
    y = np.where(random.random(2503) < 0.5, random.random(2503), random.random(2503) < 0.5)
    score, curvature, sums = loops.logit_terms(eta, weight, y)
    up, down = special.expit(eta), special.expit(-eta)
    np.testing.assert_allclose(score, weight * (y * down - (1 - y) * up), rtol=1e-10)
    np.testing.assert_allclose(curvature, weight * up * down, rtol=1e-14)
    losses = -weight * (y * special.log_expit(eta) + (1 - y) * special.log_expit(-eta))
    np.testing.assert_allclose(sums, [losses.sum(), curvature.sum()], rtol=1e-14)
    singly = [loops.logit_terms(eta[[at]], weight[[at]], y[[at]])[2][0] for at in range(2400, 2503)]
    np.testing.assert_allclose(singly, losses[2400:], rtol=1e-14)


def every_family_and_link():
    powers = [f"{form}:{exponent}" for form in POWER_FORMS for exponent in (-3, -2, -0.4, 1, 2, 3, 5, 7.5)]
    given = {"tweedie": [(1.3,), (2.6,)], "pareto1": [(1.0,)], "shifted_lognormal": [(1.0,)]}
    for family in (kind(*arguments) for name, kind in FAMILIES.items() for arguments in given.get(name, [()])):
        for name in dict.fromkeys([*NAMED_LINKS, "canonical", *powers, *(link.name for link in family.own_links)]):
            with suppress(glmspark.InputError):
                yield family, family.link(name)


def cells_of(family, link, count=1500):
    """Predictors on every side that the link has, and responses near their means, far from them and at the ends."""
    random, allowed = np.random.default_rng(4), link.means.overlap(family.means)
    sizes = np.r_[np.exp(random.uniform(-6, 6, count)), special.expit(random.uniform(-9, 9, count))]
    means = np.r_[sizes, -sizes][allowed.contains(np.r_[sizes, -sizes])]
    y = means * np.exp(random.normal(size=len(means)) * random.choice([1e-3, 1], len(means)))
    y[::7], y[3::7], weight = 0, 1, random.uniform(0.1, 3, len(means))
    return link.predictor(means), weight, np.where(family.support.contains(y), y, means)


@needs_compiled
def test_one_loop_gives_the_terms_of_every_family_and_link():
    seen = set()
    for family, link in every_family_and_link():
        eta, weight, y = cells_of(family, link)
        family, mean = family.at_weight(weight), link.mean(eta)
        seen |= {link.form.name, family.variance_form.name}
        gain = np.abs(weight * link.slope(eta, mean) / family.variance(mean))
        for is_observed in (False, True):
            score, curvature, sums = loops.general_terms(link.form, family.variance_form, eta, weight, y, is_observed)
            expected = terms_in_numpy(link, family, eta, weight, y, is_observed)
            size = np.abs(expected[1]) + gain * np.abs(link.slope(eta, mean)) * (1 + np.abs(y / mean))
            assert np.abs((score - expected[0]) / (gain * (np.abs(y) + np.abs(mean)))).max() < 1e-11, (family, link)
            assert np.abs((curvature - expected[1]) / size).max() < 1e-10, (family, link)
            np.testing.assert_allclose(sums, expected[2], rtol=1e-10, err_msg=f"{family.name} {link.name}")
    assert seen == {*loops.LINKS, *loops.VARIANCES}


@needs_compiled
def test_that_loops_score_and_curvature_are_the_derivatives_of_its_loss():
    for family, link in every_family_and_link():
        # A few cells, one at a time, since a sum would hide all but its largest terms.
        for eta, weight, y in np.array(cells_of(family, link, 6)).T[..., None]:
            step, form = (
                1e-6 * np.abs(eta) if link.predictor_has_units else 1e-5,
                family.at_weight(weight).variance_form,
            )
            below, at, above = (
                loops.general_terms(link.form, form, eta + change, weight, y, True) for change in (-step, 0, step)
            )
            slack = 1e-14 * (at[2][0] + at[2][1] + weight * (1 + at[2][2] + at[2][3])) / step
            assert abs((below[2][0] - above[2][0]) / (2 * step) - at[0]) <= 1e-3 * abs(at[0]) + slack, (family, link)
            assert abs((below[0] - above[0]) / (2 * step) - at[1]) <= 1e-3 * abs(at[1]) + slack / step, (family, link)


@needs_compiled
def test_the_compiled_logarithm_over_its_whole_range():
    def gamma_loss(ratio):
        one, link, variance = np.ones(1), NAMED_LINKS["identity"].form, FAMILIES["gamma"]().variance_form
        return loops.general_terms(link, variance, one, one, np.array([ratio], float), False)[2][0]

    ratios = np.r_[np.logspace(-323, -1, 2000), np.linspace(0.1, 0.7, 500), np.linspace(1.4, 9, 500)]
    np.testing.assert_allclose(list(map(gamma_loss, ratios)), ratios - 1 - np.log(ratios), rtol=5e-15)
    assert gamma_loss(0) == np.inf and np.isnan([gamma_loss(-1), gamma_loss(np.nan)]).all()


@needs_compiled
def test_the_compiled_exponential_over_its_whole_range():
    x = np.concatenate([np.linspace(-708, 709.7, 100_001), np.random.default_rng(3).normal(size=10_000), [0, 1e-300]])

    def exponential(x):
        return -loops.log_power_terms(np.array(x, float), np.ones(len(x)), np.zeros(len(x)), 1, 0)[0]

    np.testing.assert_array_max_ulp(exponential(x), np.exp(x), 2)
    np.testing.assert_array_equal(
        exponential([710, 1e300, np.inf, -746, -np.inf, np.nan]), [np.inf] * 3 + [0, 0, np.nan]
    )


@needs_compiled
@pytest.mark.parametrize("formula", ["amount ~ area * fuel + C(zone) + C(age)", "amount ~ area:age + log(value)"])
def test_a_fit_is_the_same_without_them(monkeypatch, formula):
    options = dict(data=portfolio(20_000), family="tweedie", power=1.5, exposure="years", cov="hc1")
    compiled = glmspark.glm(formula, **options)
    monkeypatch.setattr(loops, "compiled", None)
    assert_same_fit(compiled, glmspark.glm(formula, **options))


@needs_compiled
@pytest.mark.parametrize("bad", [-1, 3, 2**31 - 1])
def test_an_index_out_of_range_is_an_error_and_not_a_stray_write(bad):
    good, index, values = np.zeros(2, np.int32), np.array([0, bad], np.int32), np.ones(2)
    calls = [
        lambda: loops.add_looked_up(np.zeros(2), np.ones(3), index),
        lambda: loops.add_looked_up(np.zeros(1), np.ones(3), good),
        lambda: loops.tabulated(values, index, 3),
        lambda: loops.margins(np.zeros((1, 2), np.uint8), np.ones((2, 2)), [(values, bad - (bad < 0))]),
        lambda: loops.margins(np.zeros((1, 3), np.uint8), np.ones((0, 3)), [(values, -1)]),
        lambda: loops.predictor(np.zeros((1, 2), np.uint8), np.ones((2, 256)), np.ones((0, 2)), np.ones(0)),
        lambda: loops.log_power_terms(values, values, np.ones(3), 1, 0),
        lambda: loops.submatrix(np.ones((3, 3)), index),
        lambda: loops.add_in_turn(np.ones((3, 3)), index[None], 1),
        lambda: loops.add_in_turn(np.ones((3, 3)), index[None], 1, by_row=True),
        lambda: loops.group_totals(np.empty(3), index, None, values),
        lambda: loops.group_totals(np.empty(3), good, index, values),
        lambda: loops.group_moments(np.empty((3, 3)), index, None, values, values, None),
        lambda: loops.group_moments(np.empty((3, 3)), good, index, values, values, None),
    ]
    for call in calls:
        with pytest.raises(IndexError):
            call()
    with pytest.raises(TypeError):
        COMPILED.tabulate(np.zeros(3), good.astype(np.int16), None, values, 1)


@pytest.mark.parametrize("size", [1, 5, 45])
def test_parts_of_a_matrix_and_sums_in_turn(either, size):
    random = np.random.default_rng(size)
    matrix, chosen = random.normal(size=(size, size)), random.integers(0, size, size // 2)
    np.testing.assert_array_equal(loops.submatrix(matrix, chosen), matrix[chosen][:, chosen])
    pairs, product = random.integers(0, size, (size, 2), np.int32), np.eye(size)
    for target, source in pairs:
        product = (np.eye(size) - np.outer(np.eye(size)[target], np.eye(size)[source])) @ product
    along, by_row = matrix.copy(), matrix.copy()
    loops.add_in_turn(along, pairs, -1)
    loops.add_in_turn(by_row, pairs, -1, by_row=True)
    np.testing.assert_allclose([along, by_row], [matrix @ product.T, product @ matrix], atol=1e-10)


@needs_compiled
@given(seed=st.integers(0, 10**6), size=st.sampled_from([1, 4, 30, 90]), strength=st.sampled_from([1e-3, 0.3, 5]))
def test_the_compiled_lasso_finds_the_same_minimum(seed, size, strength):
    random = np.random.default_rng(seed)
    # As correlated as the steps of a fused factor.
    design = random.normal(size=(2 * size, size)).cumsum(axis=1)
    gram, score = design.T @ design, design.T @ random.normal(size=2 * size)
    kinds, free = random.choice(4, size, p=[0.1, 0.7, 0.1, 0.1]), random.random(size) < 0.9
    rise, fall = strength * np.array([[0, 1, 1, np.inf], [0, 1, np.inf, 1]])[:, kinds]
    start = random.exponential(size=size) * np.array([1, -1, 1, -1])[kinds] * (random.random(size) < 0.5)
    found = loops.kinked_minimum(gram, score, start, rise, fall, free)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loops, "compiled", None)
        expected = Kinks(rise, fall).minimum(Gram.of_dense(gram), score, start, free)
    np.testing.assert_allclose(found, expected, atol=1e-8)
    np.testing.assert_array_equal(found == 0, expected == 0)

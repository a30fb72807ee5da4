"""The loops that a large fit spends most in: in C where the package was built with a compiler, and otherwise NumPy."""

from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from glmspark.arrays import Floats, Ints, Mask, inner
from glmspark.loops.forms import LINKS, VARIANCES, LinkForm, VarianceForm
from glmspark.loops.loading import load_compiled

compiled = load_compiled()
CODES, _LANES = 256, 4
"""`codes` is a row of bytes for each bundle of factors, and a column for each cell."""
TIE = 1e-10
"""A pull that passes a lasso's kink by less than this share of itself is rounding."""


def as_index(index: Ints) -> Ints:
    """A small index that will be used many times, in the type that these loops read fastest."""
    return index.astype(np.intp if compiled is None else np.int32, copy=False)


def add_looked_up(total: Floats | Ints, table: Floats | Ints, index: Ints) -> None:
    """total += table[index], for 64-bit floats or integers, or bytes."""
    if compiled is None:
        np.add(total, table.take(index), out=total)
    elif total.dtype.kind == "f":
        compiled.add_floats(total, _floats(table), _ints(index))
    else:
        (compiled.add_bytes if total.dtype == np.uint8 else compiled.add_integers)(total, table, _ints(index))


def tabulated(values: Floats, first: Ints, height: int, second: Ints | None = None, width: int = 1) -> Floats:
    """The sums of the values by one index or by two, as a flat table."""
    if compiled is None:
        if second is not None:
            first = first.astype(np.intp) * width
            first += second
        return np.bincount(first, values, height * width).astype(np.float64, copy=False)
    table = np.zeros(height * width)
    compiled.tabulate(table, _ints(first), _ints(second), _floats(values), width)
    return table


def log_power_terms(eta: Floats, weight: Floats, mean: Floats, power: float, share: float) -> tuple[Floats, ...]:
    """The score, the curvature and three sums, under the log link and a variance of mean ** power.

    With expected = weight * exp((2 - power) eta) and actual = weight * mean * exp((1 - power) eta), the score is their
    difference, and the curvature has this share of the actual. The sums are of the expected, of the actual, and of eta
    times whichever of them does not depend on it.
    """
    if compiled is not None:
        figures, (score, curvature) = np.array([power, share, 0, 0, 0.0]), np.empty((2, len(eta)))
        compiled.log_power_terms(figures, score, curvature, _floats(eta), _floats(weight), _floats(mean))
        return score, curvature, figures[2:]
    expected, totals = weight if power == 2 else weight * np.exp((2 - power) * eta), weight * mean
    actual = totals if power == 1 else totals * np.exp((1 - power) * eta)
    sums = np.array([expected.sum(), actual.sum(), inner(weight if power == 2 else totals, eta)])
    return actual - expected, (1 - share) * expected + share * actual if share else expected, sums


def logit_terms(eta: Floats, weight: Floats, mean: Floats) -> tuple[Floats, ...]:
    """The score and the curvature of a binomial under the logit, and the sums of its loss and of that curvature.

    All are written in the rarer outcome, whose probability keeps its digits.
    """
    if compiled is not None:
        sums, (score, curvature) = np.zeros(2), np.empty((2, len(eta)))
        compiled.logit_terms(sums, score, curvature, _floats(eta), _floats(weight), _floats(mean))
        return score, curvature, sums
    odds, seen = np.exp(-np.abs(eta)), np.where(eta > 0, 1 - mean, mean)
    rarer = odds / (1 + odds)
    curvature, loss = weight * rarer / (1 + odds), inner(weight, seen * np.abs(eta) + np.log1p(odds))
    return weight * np.where(eta > 0, rarer - seen, seen - rarer), curvature, np.array([loss, curvature.sum()])


def general_terms(
    link: LinkForm, variance: VarianceForm | None, eta: Floats, weight: Floats, mean: Floats, is_observed: bool
) -> tuple[Floats, ...] | None:
    """As `solve.likelihood.terms_in_numpy`, for every family and link. None where the compiled loop cannot serve."""
    if compiled is None or variance is None:
        return None
    model = LINKS.index(link.name), *link[1:], VARIANCES.index(variance.name), variance.power, is_observed
    figures, (score, curvature) = np.array([*model, 0, 0, 0, 0], float), np.empty((2, len(eta)))
    compiled.general_terms(figures, score, curvature, *map(_floats, (eta, weight, mean, variance.size)))
    return score, curvature, figures[len(model) :]


def predictor(codes: Ints, effects: Floats, dense: Floats, slopes: Floats) -> Floats:
    """slopes @ dense, plus effects[b, codes[b]] for each bundle b."""
    if compiled is not None:
        total = np.empty(codes.shape[1])
        compiled.predictor(total, codes.ravel(), effects.ravel(), dense.ravel(), _floats(slopes))
        return total
    total = slopes @ dense
    for of_bundle, index in zip(effects, codes, strict=True):
        total += of_bundle.take(index)
    return total


def piecewise(x: Floats, breaks: Floats, origins: Floats, coefficients: Floats) -> Floats:
    """Each x in the polynomial of its piece, which is in ascending powers of the distance from the piece's origin."""
    if compiled is not None:
        values = np.empty(len(x))
        compiled.piecewise(values, _floats(x), _floats(breaks), _floats(origins), _floats(coefficients.ravel()))
        return values
    pieces = np.searchsorted(breaks, x, "right")
    distance, values = x - origins.take(pieces), np.zeros(len(x))
    for of_power in coefficients.T[::-1]:
        values = values * distance + of_power.take(pieces)
    return values


def margins(codes: Ints, dense: Floats, values: Sequence[tuple[Floats, int]]) -> tuple[Floats, Floats]:
    """Sums of each array of values, times a row of `dense` unless its number is -1.

    The first result is by array, bundle and code. The second is by array and row of `dense`, which multiplies it too.
    It is zero for the rows before an array's own, which symmetry gives.
    """
    cut, sums = len(codes) * CODES, np.empty((len(values), len(codes) * CODES + len(dense)))
    if compiled is None:
        indices = codes.astype(np.intp)
        for of_array, (row, scale) in zip(sums, values, strict=True):
            scaled = np.ascontiguousarray(row if scale < 0 else row * dense[scale])
            of_array[:] = np.concatenate([*(np.bincount(index, scaled, CODES) for index in indices), dense @ scaled])
    for start in range(0, len(values), _LANES) if compiled is not None else ():
        some, tables = values[start : start + _LANES], _aligned_zeros(sums.shape[1] * _LANES)
        rows = [None if row.strides == (0,) and row[0] == 1 else _floats(row) for row, _ in some]
        scales, idle = [scale for _, scale in some], _LANES - len(some)
        lanes = np.array(scales + scales[-1:] * idle, np.int32), *rows, *[None] * idle
        compiled.margins(tables, codes.ravel(), dense.ravel(), *lanes, codes.shape[1])
        sums[start : start + _LANES] = tables.reshape(-1, _LANES).T[: len(some)]
    is_wanted = np.arange(len(dense)) >= np.array([scale for _, scale in values])[:, None]
    return sums[:, :cut].reshape(len(values), len(codes), CODES), np.where(is_wanted, sums[:, cut:], 0)


def crosses(gram: Floats, codes: Ints, weights: Floats, columns: Ints, terms: Ints, places: Ints) -> None:
    """Fill a matrix of zeros with X'WX between the columns of different bundles.

    Bundle b has the rows terms[b] to terms[b + 1] of `columns`. Each gives a term's column for every code, or -1.
    `places` has each column's place in the matrix.
    """
    if compiled is not None:
        layout = columns.ravel(), terms, places.astype(np.int32)
        compiled.crosses(gram.ravel(), codes.ravel(), _floats(weights), *layout, len(gram))
        return
    of_bundles = [columns[start:stop] for start, stop in pairwise(terms)]
    used = [np.unique(each[each >= 0]) for each in of_bundles]
    expansions = [1.0 * (each[..., None] == own).any(axis=0) for each, own in zip(of_bundles, used, strict=True)]
    for a, b in combinations(range(len(codes)), 2):
        table = tabulated(weights, codes[a], CODES, codes[b], CODES).reshape(CODES, CODES)
        gram[np.ix_(places[used[a]], places[used[b]])] = block = expansions[a].T @ table @ expansions[b]
        gram[np.ix_(places[used[b]], places[used[a]])] = block.T


def submatrix(square: Floats, chosen: Ints) -> Floats:
    """These rows and columns."""
    if compiled is None or not square.flags.c_contiguous:
        return np.asarray(square[np.ix_(chosen, chosen)])
    part = np.empty((len(chosen),) * 2)
    compiled.submatrix(part.ravel(), square.ravel(), np.ascontiguousarray(chosen, np.int64), len(square))
    return part


def add_in_turn(values: Floats, pairs: Ints, sign: float, by_row: bool = False) -> None:
    """values[..., target] += sign * values[..., source] for each pair in turn, or the same of a matrix's rows.

    The values are contiguous, and the pairs are 32-bit.
    """
    assert values.flags.c_contiguous
    if compiled is None:
        entries = values if by_row else values.T
        for target, source in pairs.tolist():
            entries[target] += sign * entries[source]
    elif values.size:
        loop = compiled.add_rows if by_row else compiled.add_along_rows
        loop(values.ravel(), pairs.ravel(), np.array([sign], float), values.shape[-1])


def kinked_minimum(gram: Floats, score: Floats, start: Floats, rise: Floats, fall: Floats, free: Mask) -> Floats | None:
    """None where the compiled loop is absent or gives up. `solve.lasso.Kinks.minimum` is its equal in NumPy."""
    if compiled is None:
        return None
    x, given = np.array(start, float), (_floats(gram.ravel()), _floats(rise), _floats(fall), free.astype(np.uint8))
    is_found = compiled.kinked_minimum(x, np.array(score, float), *given, np.array([TIE]), 100 + 4 * len(x))
    return x if is_found and np.isfinite(x).all() else None


def group_totals(totals: Floats, slots: Ints, order: Ints | None, values: Floats | None) -> None:
    """Set each slot's total of values[order]. No values stand for ones."""
    if compiled is None:
        totals[:] = np.bincount(slots, _arranged(values, order), len(totals))
    else:
        compiled.group_totals(totals, _ints(slots), _ints(order), _floats(values))


def group_moments(
    moments: Sequence[Floats], slots: Ints, order: Ints | None, weight: Floats, mean: Floats, spread: Floats | None
) -> None:
    """Set each slot's weight, mean and sum of squares about that mean. With an order, the slots must ascend."""
    if compiled is not None:
        compiled.group_moments(*moments, _ints(slots), _ints(order), _floats(weight), _floats(mean), _floats(spread))
        return
    weights, means, spreads = moments
    weight, mean = _arranged(weight, order), _arranged(mean, order)
    group_totals(weights, slots, None, weight)
    group_totals(means, slots, None, weight * mean)
    np.divide(means, weights, out=means, where=weights > 0)
    # Raw squares would lose a small spread around a large mean.
    squares = means.take(slots)
    squares -= mean
    squares *= squares
    squares *= weight
    if spread is not None:
        squares += _arranged(spread, order)
    group_totals(spreads, slots, None, squares)


def split_tags(tags: Ints, index_bits: int) -> tuple[Ints, Ints, Ints]:
    """From sorted keys with an index in their low bits: the indices, each one's slot, and the distinct keys.

    The tags may be overwritten.
    """
    if compiled is None or index_bits > 31:
        slots, (distinct,) = runs((tags >> index_bits,))
        return tags & ((1 << index_bits) - 1), slots, distinct
    order, slots = np.empty(len(tags), np.int32), np.empty(len(tags), np.int32)
    return order, slots, tags[: compiled.split_tags(tags, order, slots, index_bits)]


def runs(words: tuple[Ints, ...]) -> tuple[Ints, tuple[Ints, ...]]:
    """Of sorted keys: the run of equal keys that each is in, and the distinct keys."""
    starts = np.zeros(len(words[0]), bool)
    for word in words:
        starts[1:] |= word[1:] != word[:-1]
    slots = np.cumsum(starts)
    starts[:1] = True
    first = np.flatnonzero(starts)
    return slots, tuple(word.take(first) for word in words)


def _aligned_zeros(length: int) -> Floats:
    """A vector that straddles two lines of the cache takes twice as long to store."""
    room = np.zeros(length + 8)
    return room[-room.ctypes.data % 64 // 8 :][:length]


def _arranged(values: Any, order: Ints | None) -> Any:
    return values if values is None or order is None else values.take(order)


def _floats(values: Any) -> Floats | None:
    return None if values is None else np.require(values, np.float64, ["C", "A"])


def _ints(index: Ints | None) -> Ints | None:
    return (
        None
        if index is None
        else np.require(index, index.dtype if index.dtype in (np.uint8, np.int32) else np.int64, ["C", "A"])
    )

"""The exact minimum of a quadratic with a kink at zero in some columns, by an active set.

With the signs of the kinked columns given, the minimum is one linear solve. Columns enter where the quadratic pulls
harder than their kink holds, and leave where they reach zero. Every move lowers the objective, so no set returns.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glmspark import loops
from glmspark.arrays import Floats, Mask
from glmspark.design import Factorisation, Gram
from glmspark.solve.problem import IllConditionedError, factorised

# Of the strongest pull. Neighbouring steps pull alike, and most of them would only leave again.
_ENTERING = 0.5
_DAMPING = 1e-9
# With more active columns, LAPACK makes a factor sooner than the compiled loop does.
_MOST_UPDATED = 800

Correction = Callable[[Floats, Factorisation], Floats]


@dataclass(frozen=True, eq=False)
class Kinks:
    """What each unit above zero costs, and each unit below. An infinite cost forbids that sign."""

    rise: Floats
    fall: Floats

    @property
    def columns(self) -> Mask:
        return np.asarray(self.rise + self.fall > 0)

    def slopes(self, signs: Floats) -> Floats:
        return np.where(signs > 0, self.rise, np.where(signs < 0, -self.fall, 0.0))

    def cost(self, x: Floats) -> float:
        return float(self.slopes(x) @ x)

    def damping(self, gram: Gram) -> Floats:
        """For the diagonal, since the kinked columns may be aliased or empty. It moves no optimum."""
        diagonal = np.abs(gram.full_diagonal)
        return np.asarray(self.columns * np.where(diagonal > 0, _DAMPING * diagonal, 1.0))

    def minimum(self, gram: Gram, score: Floats, start: Floats, free: Mask, inside: Correction | None = None) -> Floats:
        """Of d'Gd / 2 - score'd + cost(start + d). `inside` keeps the columns without a kink within restrictions."""
        kinked = free & self.columns
        is_small = np.count_nonzero(free & ~(kinked & (start == 0))) <= _MOST_UPDATED and len(free) <= 4 * _MOST_UPDATED
        if inside is None and not len(gram.diagonal) and kinked.any() and is_small:
            if (found := loops.kinked_minimum(gram.dense, score, start, self.rise, self.fall, free)) is not None:
                return found
        lengths = np.sqrt(np.where(free, gram.full_diagonal, 1))
        x, pull, may_enter, is_best_of_signs = start, score, True, False
        for _ in range(100 + 10 * int(kinked.sum())):
            signs, is_zero = np.sign(x) * kinked, kinked & (x == 0)
            if may_enter:
                excess = np.where(is_zero, np.abs(pull) * (1 - loops.TIE) - np.abs(self.slopes(pull)), 0) / lengths
                signs = np.where(excess > _ENTERING * excess.max(initial=0), np.sign(pull), signs)
            while True:
                if is_best_of_signs and not signs[is_zero].any():
                    return x
                solver = factorised(gram, (free & ~kinked) | (signs != 0))
                move = solver.solve(pull - self.slopes(signs))
                move = move if inside is None else move + inside(x + move, solver)
                if not (backwards := is_zero & (signs != 0) & (move * signs <= 0)).any():
                    break
                signs[backwards] = 0
            may_enter = is_best_of_signs = not ((x + move) * signs < 0).any()
            x = x + move if may_enter else self._stopped_at_zero(gram, pull, x, move, signs)
            pull = score - gram.times(x - start)
        raise IllConditionedError

    def _stopped_at_zero(self, gram: Gram, pull: Floats, x: Floats, move: Floats, signs: Floats) -> Floats:
        """The move up to the first column that reaches zero, or further with all such at zero, if that is better."""
        crossing = (x + move) * signs < 0
        shares = np.divide(-x, move, out=np.full(len(x), np.inf), where=crossing)
        tried = [shares.min(), *(share for share in (0.25, 1.0) if crossing.sum() > 1 and share > shares.min())]
        ends = [np.where(shares <= share, 0, x + share * move) for share in tried]

        def value(end: Floats) -> float:
            return float((end - x) @ (gram.times(end - x) / 2 - pull)) + self.cost(end)

        return min(ends, key=value) if ends[1:] else ends[0]

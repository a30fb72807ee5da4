"""A last row of totals, which would double the data in silence."""

import math
import re
from collections import Counter

import numpy as np
import pyarrow as pa

from glmspark.errors import InputError
from glmspark.io.base import Batch, decoded
from glmspark.io.layout import Row, count_numbers, filled
from glmspark.io.numbers import PADDING

_TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|totaal|totale|totalt|sum|summe|summa|somme|suma|gesamt\w*|razem|i alt)( g\w+l)? ?:?",
    re.IGNORECASE,
)
# With fewer terms than this, a row is too often their sum by chance.
_LEAST_TERMS, _LEAST_TERMS_WITHOUT_A_LABEL = 3, 12


class TotalsWatch:
    """Notices a last row that sums the rows above it and shares no level with them, whatever its language."""

    def __init__(self) -> None:
        self._sums: dict[str, float] = {}
        self._terms: Counter[str] = Counter()
        self._last: Batch | None = None

    def add(self, batch: Batch) -> None:
        self._last = batch
        with np.errstate(all="ignore"):
            for name, values in batch.numbers.items():
                total = values.sum()
                self._sums[name] = self._sums.get(name, 0) + float(np.nansum(values) if np.isnan(total) else total)
                if self._terms[name] <= _LEAST_TERMS_WITHOUT_A_LABEL:
                    self._terms[name] += int(np.count_nonzero(values > 0))

    def summed_column(self) -> str | None:
        if (last := self._last) is None:
            return None
        ends = {name: float(values[-1]) for name, values in last.numbers.items() if not np.isnan(values[-1])}
        summed = [name for name, end in ends.items() if math.isclose(2 * end, self._sums[name], rel_tol=1e-4)]
        if not summed:
            return None
        labels = {name: levels[-1].as_py() for name, levels in last.factors.items()}
        if any(label is not None and _is_repeated(last.factors[name], label) for name, label in labels.items()):
            return None
        is_labelled = bool(labels) and all(label is None or _TOTAL.match(str(label)) for label in labels.values())
        least = _LEAST_TERMS if is_labelled else _LEAST_TERMS_WITHOUT_A_LABEL
        return next((name for name in summed if self._terms[name] > least), None)


def _is_repeated(levels: pa.Array, label: object) -> bool:
    return bool(decoded(levels).index(label).as_py() < len(levels) - 1)


def total_label(last_row: Row) -> str | None:
    """The word that marks a row of totals, if this looks like one."""
    words = [last_row[position].strip(PADDING) for position in filled(last_row)]
    return words[0] if words and _TOTAL.fullmatch(words[0]) and count_numbers(last_row) else None


def totals_error(where: str, sign: str) -> InputError:
    return InputError(
        f"The last row of {where} looks like a row of totals: {sign}. "
        "Leave it out with --footer-rows 1, or keep it with --footer-rows 0."
    )

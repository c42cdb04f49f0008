"""The one rule for when two times are the same: they differ by no more than rounding explains.

`tolerance` says how much that is for a set of times, and the other functions compare within it.
Only operators that NumPy arrays and tensors share are used, so every layer has the same rule.
"""

from typing import Any

Times = Any
"""A NumPy array or a tensor. The comparisons take plain numbers too."""

_DOUBLE = 2.0**-50  # four units in the last place, for a sum or a change of unit
_SINGLE = 2.0**-23  # one unit in the last place
# An origin that was taken off before we saw the times leaves an error that their size hides.
_SHARE_OF_SPAN = 1e-12
_ODDS_AGAINST_CHANCE = 1000.0
_LEAST_CLEARANCE = 5.0  # in tolerances; days on a float32 calendar year just have it


def tolerance(ascending: Times, inherited: Any = None) -> Any:
    """The largest difference between two of these times that is rounding, as a scalar.

    `ascending` is finite and sorted. `inherited` is the `rounding` of the numbers that the times
    were computed from, and by default their own. An allowance is withheld from times that lie so
    densely that chance would bring distinct ones within it.
    """
    if not len(ascending):
        return 0.0
    size, gaps = _size(ascending), ascending[1:] - ascending[:-1]
    stored = rounding(ascending) if inherited is None else inherited
    hidden = _SHARE_OF_SPAN * (ascending[-1] - ascending[0]).clip(max=2 * size)
    least = result = _DOUBLE * size
    for allowance in (least + stored, least + hidden, least + stored + hidden):
        result = result.clip(min=allowance * _stands_clear(gaps, allowance))
    return result


def rounding(ascending: Times) -> Any:
    """The error that storing these finite, sorted numbers may have left in them."""
    if not len(ascending):
        return 0.0
    size = _size(ascending)
    return size * _DOUBLE + size * is_single(ascending) * _SINGLE


def is_single(values: Times) -> Any:
    """Whether the numbers were rounded to float32, even if they have been widened since."""
    inexact = (values * 16 % 1 != 0).any()  # float32 holds whole days and quarters exactly
    if values.itemsize <= 4:
        return inexact
    scaled = values * (2.0**29 + 1)  # Veltkamp's splitting, which keeps the first 24 bits
    return inexact & (scaled - (scaled - values) == values).all()


def same(first: Times, second: Times, within: Any) -> Any:
    """Where the two are one time, `within` a tolerance. NaN is never."""
    return abs(first - second) <= within


def after(time: Times, other: Times, within: Any) -> Any:
    """Where `time` is later than `other`, and not the same. NaN is never."""
    return time > other + within


def by(time: Times, other: Times, within: Any) -> Any:
    """Where `time` is earlier than `other`, or the same. NaN is never."""
    return time <= other + within


def _size(ascending: Times) -> Any:
    """The largest magnitude, held near the quartiles so that a code such as 1e30 cannot set it."""
    quartiles = sum(abs(ascending[len(ascending) * at // 4]) for at in (1, 2, 3))
    return abs(ascending[0]).clip(min=abs(ascending[-1])).clip(max=100 * quartiles)


def _stands_clear(gaps: Times, allowance: Any) -> Any:
    """Whether the gaps within the allowance, if there are any, stand well apart from the rest.

    Among continuous times, the next gap after the k smallest is r times as wide with chance r⁻ᵏ.
    """
    near, far = (gaps > 0) & (gaps <= allowance), gaps > allowance
    clearance = (_ODDS_AGAINST_CHANCE ** (1 / near.sum().clip(min=1))).clip(min=_LEAST_CLEARANCE)
    crowded = (far & (gaps <= clearance * allowance)).any()
    chained = (gaps * near).sum() > allowance * (1 + far.sum())
    return ~(near.any() & (crowded | chained))

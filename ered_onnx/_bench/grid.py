"""The search for λ, σ and δ."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from itertools import product

Values = dict[str, float]

# The grid's points for each doubling. Good values lie along a ridge of constant λσ², and with
# these spacings that is a diagonal, which a climb can follow.
_DENSITY = {"lambda_": 2, "sigma": 4}
_REACH = 12  # in points from the start


def search(
    quality: Callable[[Values], float], listed: Mapping[str, Sequence[float]], start: Values
) -> Values:
    """The best values. Every combination of the `listed` ones is tried.

    The others of `start` move over a geometric grid until no neighbour on it is better.
    """
    free = {name: value for name, value in start.items() if name not in listed}
    combinations = (dict(zip(listed, v, strict=True)) for v in product(*listed.values()))
    return max((_climb(quality, fixed, free) for fixed in combinations), key=lambda top: top[0])[1]


def _climb(
    quality: Callable[[Values], float], fixed: Values, start: Values
) -> tuple[float, Values]:
    """Hill climbing from `start`. Returns the best quality, and the values that give it."""
    origin = {name: round(_DENSITY[name] * math.log2(value)) for name, value in start.items()}

    def values(place: tuple[int, ...]) -> Values:
        # Three digits, so that a table's values can be typed into `restore` as they are.
        return fixed | {
            name: float(f"{2 ** ((origin[name] + k) / _DENSITY[name]):.3g}")
            for name, k in zip(start, place, strict=True)
        }

    @cache
    def height(place: tuple[int, ...]) -> float:
        return quality(values(place)) if all(abs(k) <= _REACH for k in place) else -math.inf

    best = (0,) * len(start)
    while True:
        around = product(*((k, k - 1, k + 1) for k in best))
        higher = next((place for place in around if height(place) > height(best)), None)
        if higher is None:
            return height(best), values(best)
        best = higher

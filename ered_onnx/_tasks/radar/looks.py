"""One date's ENL: what its product says, set beside what its pixels show.

Fine texture passes for speckle, so an estimate can be far too low, but hardly too high.
"""

from ered_onnx._notes import Note
from ered_onnx._records.observation import Observation

# An estimate is far from a product's ENL when it is outside these multiples of it.
_FEWER, _MORE = 0.7, 1.25


def product_looks(
    observation: Observation, estimate: float | None
) -> tuple[float | None, list[Note]]:
    """Return the product's ENL if it is to be trusted over the `estimate`, and notes on it."""
    stated = observation.stated_looks or (1.0 if observation.modulus else None)
    expected = stated or observation.nominal_looks
    if expected and estimate and estimate < _FEWER * expected:
        text = (
            f"taking the product's ENL of {expected:.3g}, though the scene shows {estimate:.3g}, "
            "so fine texture may be lost: give a higher --looks, or more dates with --series"
        )
        return expected, [Note("looks-fewer", text, doubt=True)]
    if stated and estimate and estimate > _MORE * stated:
        text = f"the product's ENL is {stated:g}: it was smoothed since, or --sar is wrong"
        return None, [Note("looks-more", text, doubt=True)]
    return stated, [
        Note("looks-stated", f"taking the product's ENL of {stated:g}")
    ] if stated else []

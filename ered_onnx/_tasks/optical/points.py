"""Taking the PSF from an image's own stars or beads."""

from ered_onnx._tasks.optical.levels import appearance
from ered_onnx._tasks.optical.pages import ImageCase
from ered_onnx._tasks.rules import measurement
from ered_onnx._types import Array


@measurement
def points_of(case: ImageCase) -> tuple[Array, int] | None:
    """Return the mean shape of the image's points and their count, if its PSF is to be found."""
    if case.decided.task != "deblur" or not case.decided.is_open("psf"):
        return None
    from ered_onnx._psf.stars import psf_of_points

    # With no test for defects, since a sharp star may pass for a hot pixel.
    return psf_of_points(appearance(case).image, case.decided.kernel_size)


def has_psf_of_points(case: ImageCase) -> bool:
    return points_of(case) is not None

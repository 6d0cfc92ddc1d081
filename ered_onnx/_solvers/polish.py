"""One plug-and-play step from a despeckled estimate, with a denoiser for images.

Such a denoiser has seen far more kinds of detail than one trained on a few radar scenes, and the
two err differently, so a blend of their estimates is better than either.
"""

from collections.abc import Callable

from ered_onnx._arrays import NUMPY, Arrays, Tensor

# The gradient step, which is the fraction of the removed speckle that is put back: for one look
# and for very many. HALFWAY is the ENL at which it lies midway between them.
STEPS, HALFWAY = (0.5, 0.7), 20
SIGMA = 1.05  # the denoiser's σ over the speckle that is put back, as the estimate errs too
SHARE = 0.6  # of the denoiser's estimate in the result
TRUST = 0.6  # the largest change, in standard deviations of the speckle


def polish(
    estimate: Tensor,
    observed: Tensor,
    looks: Tensor,
    denoise: Callable[[Tensor, Tensor], Tensor],
    xp: Arrays = NUMPY,
) -> Tensor:
    """Refine a despeckling with one call of a denoiser for white noise.

    Images are log intensities. The residual is in amplitude, where it is nearly Gaussian.
    """
    deviation = looks**-0.5
    residual = 2 * (xp.exp((observed - estimate) / 2 + 1 / (8 * looks)) - 1)
    step = STEPS[1] + (STEPS[0] - STEPS[1]) / (1 + (looks / HALFWAY) ** 2)
    change = denoise(estimate + step * residual, SIGMA * step * deviation) - estimate
    # The denoiser knows no edges of tens of decibels, and would blur them.
    most = TRUST * deviation
    return estimate + SHARE * xp.minimum(xp.maximum(change, -most), most)

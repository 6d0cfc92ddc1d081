"""Taking the PSF from an image's own stars or beads."""

from dataclasses import replace

from ered_onnx._records.kernel_source import frozen_kernel
from ered_onnx._records.plan import Plan


def with_psf_of_points(plan: Plan) -> Plan | None:
    """The plan with that PSF and linear values, or None if the image is no field of points."""
    from ered_onnx._psf.stars import psf_of_points

    image = replace(plan.observation, defect_test=None)  # a sharp star may pass for a hot pixel
    if (found := psf_of_points(image, plan.settings.kernel_size)) is None:
        return None
    plan = replace(plan, observation=replace(plan.observation, linear=True))
    note = f"the PSF is the mean shape of {found[1]} stars or beads in the image"
    return plan.estimating(kernel=frozen_kernel(found[0])).noting(note)

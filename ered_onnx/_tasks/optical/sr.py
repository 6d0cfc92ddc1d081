"""Super-resolution: pixels 0, S, 2S… of the scene convolved with a kernel, plus noise."""

from ered_onnx._measures.noise import compression_noise
from ered_onnx._measures.noise_level import NoiseReading
from ered_onnx._measures.reduction import LEAST_NOISE, estimate_reduction
from ered_onnx._physics import kernels
from ered_onnx._records.kernel_source import frozen_kernel
from ered_onnx._records.plan import Plan
from ered_onnx._records.settings import Settings
from ered_onnx._tasks.optical.blur import BlurTask
from ered_onnx._tasks.optical.calibration import Calibration
from ered_onnx._tasks.optical.task import less_glare
from ered_onnx._tasks.prior import Prior
from ered_onnx._types import Array

# A kernel's peak times the scale squared, below which it is softer than any resizer's.
_SOFT = 0.5
# White noise above this level, and this share of the network's, is measured better directly.
_STRONG, _AGREED = 10, 0.85
_SHARPENED = (
    "the image is soft, and is sharpened as if its lens were; "
    "if the scene itself is soft, use --kernel bicubic"
)


def _with_level(plan: Plan, noise: float) -> Plan:
    settle = plan.choosing if "noise" in plan.estimated else plan.estimating
    return settle(noise=round(max(noise, 255 * LEAST_NOISE), 2))


class SuperResolution(BlurTask):
    def scale(self, settings: Settings) -> int:
        return settings.scale or 2

    def default_kernel(self, settings: Settings) -> Array:
        """For `degrade`, and for an image that is too small or too empty for an estimate."""
        return kernels.bicubic(self.scale(settings))

    def with_sample(self, plan: Plan, calibration: Calibration) -> Plan:
        """Estimate a kernel that was not given, and with it a noise level that was not."""
        settings = plan.settings
        if settings.kernel is not None or calibration.sparse:
            return plan
        patches = less_glare(calibration.patches(), plan.observation)
        found = estimate_reduction(patches, self.scale(settings))
        if found is None:
            return plan
        plan = plan.estimating(kernel=frozen_kernel(found.kernel))
        if found.kernel.max() * self.scale(settings) ** 2 < _SOFT:
            plan = plan.noting(_SHARPENED)
        given = settings.noise is not None or settings.likelihood
        return plan if given else _with_level(plan, 255 * found.noise)

    def describe(self, plan: Plan, prior: Prior) -> Plan:
        return super().describe(plan.choosing(scale=self.scale(plan.settings)), prior)

    def with_noise(self, plan: Plan, patches: Array) -> Plan:
        observation, settings = plan.observation, plan.settings
        reading = NoiseReading.of(patches, None, observation.lossy, model=settings.noise_model)
        if settings.noise is None:
            compression = compression_noise(observation.quantisation) if observation.lossy else 0
            level = max(reading.white, compression)
        else:  # it came with the kernel, from a network that misses much of a camera's grain
            level = settings.noise
            if max(_AGREED * level, _STRONG) < reading.white < level:
                level = reading.white
        return _with_level(plan, reading.for_enlargement(level)).noting(*reading.notes())


TASK = SuperResolution()

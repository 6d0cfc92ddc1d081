"""Super-resolution: pixels 0, S, 2S… of the scene convolved with a kernel, plus noise."""

from ered_onnx._measures.noise import compression_noise
from ered_onnx._measures.noise_level import NoiseReading
from ered_onnx._physics import kernels
from ered_onnx._records.plan import Plan
from ered_onnx._records.settings import Settings
from ered_onnx._tasks.optical.blur import BlurTask
from ered_onnx._tasks.prior import Prior
from ered_onnx._types import Array

_LEAST_NOISE = 0.7  # rounding, and a kernel that is never exact


class SuperResolution(BlurTask):
    def scale(self, settings: Settings) -> int:
        return settings.scale or 2

    def default_kernel(self, settings: Settings) -> Array:
        return kernels.bicubic(self.scale(settings))

    def describe(self, plan: Plan, prior: Prior) -> Plan:
        return super().describe(plan.choosing(scale=self.scale(plan.settings)), prior)

    def with_noise(self, plan: Plan, patches: Array) -> Plan:
        observation = plan.observation
        reading = NoiseReading.of(patches, None, observation.lossy)
        compression = compression_noise(observation.quantisation) if observation.lossy else 0
        level = max(reading.for_enlargement(compression), _LEAST_NOISE)
        return plan.estimating(noise=round(level, 2)).noting(*reading.notes())


TASK = SuperResolution()

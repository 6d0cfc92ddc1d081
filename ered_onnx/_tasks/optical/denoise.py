"""Denoising: the scene plus noise."""

from dataclasses import dataclass

import numpy as np

from ered_onnx._engine.catalogue import LARGE_PHOTO_NET, PHOTO_NET
from ered_onnx._grid import Grid
from ered_onnx._measures.noise import compression_noise
from ered_onnx._measures.noise_level import NoiseReading
from ered_onnx._physics import light, whitening
from ered_onnx._records.plan import Plan
from ered_onnx._records.settings import Settings
from ered_onnx._records.tile import Tile
from ered_onnx._solvers import annealing
from ered_onnx._solvers.equivariant import equivariant_means
from ered_onnx._solvers.safeguards import at_any_range
from ered_onnx._solvers.two_scales import at_two_scales
from ered_onnx._tasks.methods import Iterates, finished, group_size, partly_quantised, posed, solver
from ered_onnx._tasks.optical.task import OpticalTask
from ered_onnx._tasks.prior import Prior
from ered_onnx._types import Array, Denoise
from ered_onnx.errors import InputError
from ered_onnx.transforms import named

# Compression flattens the calm blocks that are measured, and leaves noise and its own error in the
# rest. This many times that error is added to a camera's luma and chroma.
_COMPRESSED = (1.6, 2.5)
_INT8_FROM = 22 / 255  # under weaker noise, its rounding costs more than 0.05 dB


@dataclass(frozen=True, kw_only=True)
class _CameraPlan(Plan):
    camera: whitening.CameraNoise


class Denoising(OpticalTask):
    mirrors_holes = True
    takes_mosaics, size_multiple = True, 2

    def model(self, settings: Settings) -> str:
        """As a plain denoiser PhotoNet is a little under FFDNet, and there is only one call."""
        return {"draft": PHOTO_NET, "best": LARGE_PHOTO_NET}.get(str(settings.quality), "")

    def fast_transform(self, settings: Settings) -> str:
        return "flip" if settings.quality == "best" else "none"

    def with_noise(self, plan: Plan, patches: Array) -> Plan:
        observation, settings = plan.observation, plan.settings
        compression = compression_noise(observation.quantisation) if observation.lossy else 0
        # Someone who denoises has seen noise. Compression hides the evidence for it, and the more
        # it does, the less texture it has left for a mistake to spoil.
        certainty = float(np.interp(compression, (0, 2.4, 3.4), (0.6, 0.3, 0.05)))
        reading = NoiseReading.of(patches, None, observation.lossy, certainty, settings.noise_model)
        # Linear data of one channel was never demosaiced.
        raw = observation.linear and patches.ndim == 3 and settings.noise_model != "camera"
        if reading.camera is None or raw:
            return plan.estimating(noise=round(max(reading.white, compression), 2))
        camera = reading.camera.plus_white(*(share * compression / 255 for share in _COMPRESSED))
        plan = plan.estimating(noise=round(255 * camera.level, 2)).noting(*reading.notes())
        if settings.method != "fast" or settings.sigma is not None:
            return plan
        return _CameraPlan(**vars(plan), camera=camera)

    def context(self, plan: Plan, receptive_radius: int) -> int:
        receptive_radius += whitening.REACH if isinstance(plan, _CameraPlan) else 0
        receptive_radius += light.REACH * plan.observation.linear
        return 2 * receptive_radius if plan.settings.mosaic else receptive_radius

    def for_fast(self, plan: Plan, prior: Prior) -> Plan:
        usual = annealing.LEVELS if plan.settings.likelihood else group_size(plan.settings)
        return plan.choosing(iterations=plan.settings.iterations or usual)

    def iterates(self, tile: Tile, observed: Array, valid: Array | None, prior: Prior) -> Iterates:
        plan, settings = tile.plan, tile.plan.settings
        denoise: Denoise = prior.denoise_image
        assert settings.transform and settings.iterations
        if settings.method != "fast":
            return solver(posed(plan, None, observed, valid), denoise, plan, None)
        if settings.likelihood:  # whose noise no single call can be told of
            stages = annealing.stages(plan.noise, count=settings.iterations)
            return solver(posed(plan, None, observed, valid), denoise, plan, stages)
        sigma = plan.noise if settings.sigma is None else settings.sigma * plan.per_level
        transform, count = named(settings.transform), settings.iterations

        if (settings.quality == "draft" or sigma >= _INT8_FROM) and not isinstance(
            plan, _CameraPlan
        ):
            denoise = partly_quantised(prior, plan, observed, sigma)

        if plan.stabiliser and prior.network:
            denoise = at_two_scales(denoise)
        if plan.observation.linear:
            denoise = at_any_range(denoise)

        def remove(image: Array, sigma: float) -> Array:
            if isinstance(plan, _CameraPlan):
                return whitening.remove_camera_noise(image, plan.camera, denoise)
            return denoise(image, sigma)

        problem = posed(plan, None, observed, valid)
        means = equivariant_means(remove, transform, problem.start(), sigma, count, settings.seed)
        return finished(problem, plan, means)

    def observe(self, clean: Array, settings: Settings) -> tuple[Array, Grid]:
        if settings.noise is None:
            raise InputError("adding noise needs --noise")
        return clean, Grid()


TASK = Denoising()

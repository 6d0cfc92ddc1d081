"""The numbers of Algorithm 1: the paper's, and defaults for the shipped FFDNet."""

import math
from dataclasses import replace
from typing import Any

from ered_onnx._physics.blur.operator import grey, squared_norm
from ered_onnx._physics.speckle import LOG_GAIN, log_deviation
from ered_onnx._records.settings import Settings
from ered_onnx.errors import InputError
from ered_onnx.transforms import named


def _values(step: float, lambda_: float, sigma: float, iterations: int) -> dict[str, float]:
    return {"step": step, "lambda_": lambda_, "sigma": sigma, "iterations": iterations}


# By denoiser and task, then by method or, where the paper tuned for one, by transformation.
PAPER = {
    ("gs-drunet", "deblur"): {
        "red": _values(1.5, 0.15, 7, 400),
        "ered": _values(1.5, 0.17, 8, 400),
        "snore": _values(0.1, 0.5, 5, 1000),
        "annealed-snore": _values(0.1, 0.1, 9, 1500) | {"final_lambda": 1, "final_sigma": 2.5},
    },
    ("gs-drunet", "sr"): {"red": _values(2, 0.07, 11, 200), "ered": _values(2, 0.05, 13, 200)},
    ("drunet", "deblur"): {
        "red": _values(1.5, 0.12, 9, 400),
        "ered": _values(1.5, 0.14, 8, 400),
        "rotation": _values(1.5, 0.15, 8, 400),
    },
    ("dncnn", "deblur"): dict.fromkeys(("red", "ered"), _values(2, 0.11, 2, 400)),
    ("gs-sar", "despeckle"): dict.fromkeys(("red", "ered"), _values(0.01, 100, 8, 100)),
}


def _from_paper(settings: Settings) -> dict[str, float]:
    methods = PAPER.get((str(settings.preset), settings.task), {})
    if settings.method not in methods:
        raise InputError(
            f"the paper has no values of --preset {settings.preset} for {settings.method} on "
            f"--task {settings.task}"
        )
    return methods.get(str(settings.transform), methods[settings.method])


def _for_images(settings: Settings, contrast: float) -> tuple[float, float]:
    """Return σ and λ for an image. The prior's push of about λσ must outweigh the noise in ∇f."""
    noise, scale = max(float(settings.noise or 0) * contrast, 0.5), settings.scale or 1
    if settings.kernel is None:
        return 0.3 * noise / contrast, 1.7 / 0.3
    if scale > 1:
        noise = math.hypot(noise, 0.6 * scale)  # aliasing needs a prior even without noise
    gain = (
        math.sqrt((grey(settings.kernel) ** 2).sum()) / scale
    )  # the share of the noise that Aᵀ passes
    # What the data do not see fills in too slowly at a smaller σ than this. But that is also
    # where added noise stays.
    least = min(math.sqrt(scale) / gain - 1, 10 if _adds_noise(settings) else 10 * scale)
    sigma = math.hypot(0.38 * noise * scale, max(least, 0))
    return sigma / contrast, 1.7 * gain * noise / sigma


def _for_operator(settings: Settings, gain: float) -> tuple[float, float]:
    """Return σ and λ for an operator of which only `gain`, ‖A‖², is known.

    The formulas come from searches on inpainting and demosaicing.
    """
    noise = (settings.noise or 0) / math.sqrt(gain)
    sigma = math.hypot(6, 0.2 * noise)
    return sigma, gain * math.hypot(1.2 * noise, 0.7) / sigma


def _for_speckle(looks: float, correlation: float) -> tuple[float, float]:
    """Return σ and λ in log intensity, where λσ must outweigh a long-tailed noise of √L in ∇f."""
    sigma = 0.2 * log_deviation(looks) * (1 + 2.5 * correlation)
    return 255 * LOG_GAIN * sigma, (1.5 * math.sqrt(looks) + 2) * (1 + correlation) / sigma


def _adds_noise(settings: Settings) -> bool:
    return not named(settings.transform or "none").isometry


def _tuned(settings: Settings, contrast: float, gain: float | None) -> dict[str, float]:
    """Return the default numbers of Algorithm 1.

    They follow the best points of searches over λ and σ with the published FFDNet, on
    CBSD68 images other than the paper's ten, and on the Marais radar scenes.

    They err towards smoothing, because a slightly weak prior lets all the noise through.
    """
    if gain is not None and settings.kernel is None:
        sigma, weight = _for_operator(settings, gain)
    elif settings.looks is None:
        sigma, weight = _for_images(settings, contrast)
    else:
        sigma, weight = _for_speckle(settings.looks, sum(settings.correlation) / 2)
    iterations = 30 if gain is None else 100
    if _adds_noise(settings):
        sigma, iterations = 1.25 * sigma, 100
    if settings.method != "annealed-snore":
        return {"sigma": sigma, "lambda_": weight, "iterations": iterations}
    final = {"final_sigma": 0.7 * sigma, "final_lambda": 1.4 * weight}
    return {"sigma": 1.7 * sigma, "lambda_": 0.7 * weight, "iterations": iterations} | final


def _safe_step(settings: Settings, gain: float | None) -> float:
    """Return a step size under 2 over the largest curvature. `gain` is ‖A‖², if known."""
    weight = max(settings.lambda_ or 0, settings.final_lambda or 0)
    if settings.looks is not None:
        # The Gamma likelihood's curvature, L e^(y − x), passes its mean L at bright speckle.
        step = 1 / (2 * settings.looks + weight)
    elif gain is None:
        step = 1 / (1 + weight)  # nothing converges slowly here, so a longer step gains nothing
    else:
        step = 1.8 / (gain + weight)
    if weight and _adds_noise(settings):
        # Each step leaves δλ times the added noise in the result, and σ grows with the scale.
        return min(step, 0.35 / weight / (settings.scale or 1) ** 1.5)
    return step


def with_numbers(settings: Settings, contrast: float, gain: float | None = None) -> Settings:
    """Fill in what Algorithm 1 needs. The denoiser sees the image times `contrast`.

    `gain` is ‖A‖², for an operator that is not the settings' kernel.
    """
    if settings.kernel is not None:
        gain = squared_norm(settings.kernel, settings.scale or 1)
    values: dict[str, Any] = (
        _from_paper(settings) if settings.preset else _tuned(settings, contrast, gain)
    )
    settings = replace(
        settings, **{k: v for k, v in values.items() if getattr(settings, k) is None}
    )
    step = settings.step or _safe_step(settings, gain)
    return replace(settings, step=step, decay=settings.decay or 0)

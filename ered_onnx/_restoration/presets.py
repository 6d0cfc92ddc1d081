"""The numbers of Algorithm 1: the paper's, and defaults for the shipped FFDNet."""

from dataclasses import replace
from typing import Any

from ered_onnx._physics.linear import squared_norm
from ered_onnx._physics.speckle import LOG_GAIN, log_deviation
from ered_onnx._restoration.settings import Settings
from ered_onnx.errors import InputError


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


def _tuned(settings: Settings, contrast: float) -> dict[str, float]:
    """Found by `ered-onnx bench --grid` on the tuning pictures and the Marais scenes."""
    if settings.looks is not None:
        sigma = 0.7 * log_deviation(settings.looks) * (1 + sum(settings.correlation) / 2)
        weight = 2 / log_deviation(settings.looks) ** 2
        values = {"sigma": 255 * LOG_GAIN * sigma, "lambda_": weight, "iterations": 30}
    else:
        level = max(float(settings.noise or 0) * contrast, 0.5) / 5
        sigma, weight = 8 * level**0.6, 0.2 * level**0.8 / (settings.scale or 1) ** 2
        values = {"sigma": sigma / contrast, "lambda_": weight, "iterations": 100}
    if settings.method == "annealed-snore":
        values |= {"final_sigma": values["sigma"] / 2, "final_lambda": values["lambda_"] * 4}
    return values


def _safe_step(settings: Settings) -> float:
    """Gradient descent is stable below 2 over the largest curvature."""
    weight = max(settings.lambda_ or 0, settings.final_lambda or 0)
    if settings.looks is not None:
        # The Gamma likelihood's curvature, L e^(y − x), passes its mean L at bright speckle.
        return 1 / (2 * settings.looks + weight)
    norm = 1 if settings.kernel is None else squared_norm(settings.kernel, settings.scale or 1)
    return 1.8 / (norm + weight)


def with_numbers(settings: Settings, contrast: float) -> Settings:
    """Fill in what Algorithm 1 needs. The denoiser sees the picture times `contrast`."""
    values: dict[str, Any] = (
        _from_paper(settings) if settings.preset else _tuned(settings, contrast)
    )
    settings = replace(
        settings, **{k: v for k, v in values.items() if getattr(settings, k) is None}
    )
    return replace(settings, step=settings.step or _safe_step(settings), decay=settings.decay or 0)

"""The images that may be trained and tuned on. The scoring sets are never read here."""

from pathlib import Path

import cv2
import numpy as np

from ered_onnx._types import Array
from ered_onnx.errors import InputError


def _read(path: Path, mode: int) -> Array:
    image = cv2.imread(str(path), mode)
    if image is None:
        raise InputError(f"cannot read {path}")
    return image.astype(np.float32)


def read_grey(path: Path) -> Array:
    """An amplitude from 1 to 255."""
    return np.maximum(_read(path, cv2.IMREAD_GRAYSCALE), 1)


def tuning_files(data: Path) -> list[Path]:
    if not (paths := sorted((data / "tuning").glob("*.png"))):
        raise InputError(f"{data / 'tuning'} holds no PNG images")
    return paths


def photographs(data: Path) -> list[Array]:
    """RGB in [0, 1]."""
    return [_read(path, cv2.IMREAD_COLOR)[..., ::-1] / 255 for path in tuning_files(data)]


def marais(data: Path) -> list[Array]:
    """The amplitudes of both dates, without their rim of zeros."""
    return [read_grey(data / "sar" / f"marais-{date}.png")[16:-16, 16:-48] for date in "ab"]

"""How much of what an image's calm parts vary by does denoising remove?

python scripts/benchmarks/decisions.py --data DATA

It sets the line below which a note says that the noise was left. Crops of the tuning images get
white noise, and are denoised with nothing given and with a fifth of the true level.
"""

import argparse
from pathlib import Path

import numpy as np
from PIL import Image

import ered_onnx
from ered_onnx._measures.grain import calm_deviation
from ered_onnx._measures.sample import draw_sample
from ered_onnx._pipeline.outcome import LEAST_REMOVED

SIDE, LEVELS = 160, (3, 10, 25)


def removed(noisy: np.ndarray, level: float | None) -> float:
    """Return the change that denoising makes, over the variation of the image's calm parts."""
    change = ered_onnx.restore(noisy, "denoise", noise=level).image - noisy
    return float(np.sqrt(np.mean(change**2))) / (calm_deviation(draw_sample(noisy).patches) or 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    paths = sorted((parser.parse_args().data / "tuning").iterdir())
    images = [np.asarray(Image.open(path))[80 : 80 + SIDE, 80 : 80 + SIDE] for path in paths]
    print(f"noise, told, quantiles 0, 0.5 and 1 of the share removed, images under {LEAST_REMOVED}")
    for level in LEVELS:
        noisy = [ered_onnx.degrade(image, "denoise", noise=level) for image in images]
        for told in (None, level / 5):
            shares = np.array([removed(image, told) for image in noisy])
            spread = np.quantile(shares, (0, 0.5, 1)).round(2)
            print(
                level, told or "nothing", spread, (shares < LEAST_REMOVED).sum(), "of", len(paths)
            )


if __name__ == "__main__":
    main()

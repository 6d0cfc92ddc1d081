"""A user's own operator, as the manual shows it."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from ered_onnx import InputError, psnr, restore, restore_file

ROOT = Path(__file__).parents[1]
EXAMPLES = re.findall(r"```python\n(.*?)```", (ROOT / "docs/operators.md").read_text("utf-8"), re.S)


class Spectrum:
    """Every other row of the Fourier transform and its low rows, magnified, as one vector."""

    def __init__(self, shape):
        self.shape = shape
        self.rows = (np.arange(shape[0]) % 2 == 0) | (abs(np.fft.fftfreq(shape[0])) < 0.2)

    def forward(self, x):
        return np.fft.fft2(x)[self.rows].ravel()

    def adjoint(self, y):
        spectrum = np.zeros(self.shape, complex)
        spectrum[self.rows] = y.reshape(-1, self.shape[1])
        return np.fft.ifft2(spectrum, norm="forward").real


def smooth(image, sigma):
    return ndimage.gaussian_filter(image, 0.6, axes=(0, 1))


@pytest.mark.parametrize(("number", "least"), [(0, 32), (1, 35), (2, 32), (3, 26)])
def test_the_manuals_examples_work_with_both_methods(monkeypatch, number, least):
    monkeypatch.chdir(ROOT)
    names = {}
    exec(EXAMPLES[number], names)
    result, clean = names["result"], names["clean"]
    assert psnr(result.image, clean) == pytest.approx(result.psnr, abs=1e-3)
    assert result.psnr > least
    operator = result.settings.operator
    how = {"noise": 1, "method": "ered", "iterations": 10, "reference": clean}
    if operator is None:
        observed = names.get("spotted", names.get("speckled"))
        assert result.psnr > psnr(observed, clean) + 6
        result = restore(observed, "deblur", **names["how"], **how | {"noise": None})
        assert result.psnr > psnr(observed, clean) + 3
        return
    steps = restore(operator.forward(clean), operator, **how).steps
    assert len(steps) == 10 and steps[-1].psnr > least - 2


@pytest.mark.parametrize("method", ["fast", "ered"])
def test_any_shape_scale_and_range_of_observation(face, method):
    clean = face[:32, :40, 1].astype(float)
    operator = Spectrum(clean.shape)
    how = {"noise": 0, "denoiser": smooth, "method": method}
    assert psnr(restore(operator.forward(clean), operator, **how).image, clean) > 30
    observed = operator.forward(40 * clean - 70)
    observed[77] = np.nan
    result = restore(observed, operator, **how)
    assert "as black" in result.notes[0] and psnr((result.image + 70) / 40, clean) > 30


def test_what_an_operator_cannot_do_is_refused(tmp_path):
    operator = Spectrum((8, 8))
    with pytest.raises(InputError, match="arrays"):
        restore_file(tmp_path / "a.png", tmp_path / "b.png", operator)
    with pytest.raises(InputError, match="--kernel does not apply"):
        restore(np.ones(48), operator, kernel="box:3")
    with pytest.raises(InputError, match="needs one"):
        restore(np.ones(48), "operator")

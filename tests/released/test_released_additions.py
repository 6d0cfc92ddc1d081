"""A program that uses what 1.1.0 added, through public names only. Add to it; never adapt it."""

from pathlib import Path

import numpy as np
import pytest
from released_files import in_a_copy, stored  # noqa: F401

import ered_onnx

WAVES = 0.5 + 0.3 * np.sin(np.add.outer(np.arange(32) / 5, np.arange(40) / 4)).astype(np.float32)
LINES = [
    "degrade clean/grey.png -o seen.png --task deblur --psf kernel/psf.txt --noise 1 "
    "--tone-curve srgb --exposure 1.5 --camera-noise",
    "restore seen.png -o out.png --task deblur --psf kernel/psf.txt --noise 1 --tone-curve srgb "
    "--black 0 --host-threads 2 --save-kernel again.txt --model model.onnx",
    "bundle -o out.onnx --task deblur --psf kernel/psf.txt --iterations 1 --model model.onnx",
]


@pytest.fixture
def release():
    return "1.1.0"


@pytest.fixture
def denoiser(release):
    return ered_onnx.Denoiser("model.onnx", "cpu", threads=1)


def test_an_operator_and_the_peak_of_a_score(denoiser):
    class Half(ered_onnx.Operator):
        def forward(self, x):
            return x / 2

        adjoint = forward

    result = ered_onnx.restore(WAVES / 2, Half(), noise=1, denoiser=denoiser, host_threads=1)
    assert isinstance(result.settings.operator, Half)
    assert ered_onnx.psnr(9 * result.image, 9 * WAVES, peak=9) > 30
    assert ered_onnx.ssim(9 * result.image, 9 * WAVES, peak=9) > 0.9


def test_an_estimated_kernel(face):
    seen = ered_onnx.degrade(face, "deblur", kernel="line:5,0", noise=1, tone_curve="none")
    kernel = ered_onnx.estimate_kernel(observation=seen, kernel_size=9, black=0, white=1)
    assert kernel.ndim == 2 and kernel.sum() == pytest.approx(1, abs=1e-3)


def test_files_and_folders(denoiser):
    how, skipped = {"noise": 2, "denoiser": denoiser, "host_threads": 1}, []
    Path("inputs/notes.docx").touch()
    ered_onnx.restore_file("inputs/grey.png", "one.png", "denoise", **how)
    done = ered_onnx.restore_files("inputs", "all", "denoise", passed_over=skipped.append, **how)
    assert [each.status for each in done] == ["restored"] * 2 and len(skipped) == 1
    assert Path("one.png").read_bytes() == Path("all/grey.png").read_bytes()


def test_the_new_flags_and_a_saved_kernel(run, release):
    for line in LINES:
        outcome = run(*line.split())
        assert outcome.status == 0, outcome.err
    np.testing.assert_allclose(np.loadtxt("again.txt"), np.loadtxt("kernel/psf.txt"), atol=1e-6)

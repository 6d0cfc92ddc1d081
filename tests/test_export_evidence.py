"""Opt-in comparisons with other people's code and weights.

ERED_ONNX_TEST_DEEPINV=1 needs deepinv installed, and ERED_ONNX_TEST_SPANDREL=1 spandrel.
ERED_ONNX_TEST_DATA names a folder with `checkpoints/dncnn_25.pth`, `set12/`, `tuning/` and
`kernels/`.
"""

import os
from pathlib import Path

import cv2
import numpy as np
import pytest

torch = pytest.importorskip("torch")

from export_references import infer  # noqa: E402

from ered_onnx import Denoiser, degrade, psnr, restore  # noqa: E402
from ered_onnx.export import export_module  # noqa: E402

DATA = os.environ.get("ERED_ONNX_TEST_DATA")
NARROW = {"nc": (8, 12, 16, 24)}


@pytest.mark.skipif(
    not os.environ.get("ERED_ONNX_TEST_DEEPINV"), reason="set ERED_ONNX_TEST_DEEPINV=1"
)
@pytest.mark.parametrize(
    ("name", "channels", "settings", "options"),
    [
        *((n, c, {}, []) for n in ("GSDRUNet", "DRUNet", "DnCNN", "FFDNet") for c in (1, 3)),
        (
            "GSDRUNet",
            1,
            {**NARROW, "act_mode": "s", "alpha": 0.5},
            ["--activation", "softplus", "--alpha", 0.5],
        ),
        ("DRUNet", 3, {**NARROW, "act_mode": "L", "nb": 1}, ["--activation", "leaky-relu"]),
        ("DnCNN", 1, {"bias": False, "depth": 5}, []),
        ("FFDNet", 3, {"norm": "batch_norm", "last_conv_bias": False}, []),
    ],
)
def test_deepinv_and_the_export_agree(name, channels, settings, options, run, tmp_path):
    import deepinv

    torch.manual_seed(0)
    ends = ["img_channels"] if name == "FFDNet" else ["in_channels", "out_channels"]
    build = getattr(deepinv.models, name)
    theirs = build(pretrained=None, **dict.fromkeys(ends, channels), **settings).eval()
    torch.save(theirs.state_dict(), tmp_path / "net.pth")
    outcome = run("export", tmp_path / "net.pth", "-o", tmp_path / "net.onnx", *options)
    assert outcome.status == 0, outcome.err
    # deepinv pads or splits other sizes in its own way.
    image, sigma = torch.rand(2, channels, 40, 56), torch.tensor([0.02, 0.15])
    with torch.no_grad():
        expected = theirs(image.clone(), sigma).detach().numpy()
    difference = np.abs(infer(tmp_path / "net.onnx", image, sigma) - expected).max()
    print(f"{name}, {channels} channels, {settings}: {difference:.1e}")
    assert difference < 1e-4


@pytest.mark.skipif(not DATA, reason="set ERED_ONNX_TEST_DATA")
@pytest.mark.parametrize("precision", ["fp32", "fp16"])
def test_the_published_dncnn_reaches_its_score_on_set12(precision, run, tmp_path):
    checkpoint, model = Path(DATA, "checkpoints", "dncnn_25.pth"), tmp_path / "dncnn.onnx"
    outcome = run("export", checkpoint, "-o", model, "--precision", precision)
    assert outcome.status == 0, outcome.err
    scores = []
    for case, file in enumerate(sorted(Path(DATA, "set12").glob("*.png"))):
        clean = cv2.imread(str(file), cv2.IMREAD_GRAYSCALE) / 255
        noisy = clean + np.random.default_rng(case).normal(0, 25 / 255, clean.shape)
        denoised = infer(model, torch.tensor(noisy[None, None]).float(), torch.tensor([25 / 255]))
        scores.append(-10 * np.log10(np.mean((denoised.clip(0, 1) - clean) ** 2)))
    print(f"{outcome.out}Set12, noise 25: {np.mean(scores):.3f} dB")
    assert len(scores) == 12
    assert np.mean(scores) == pytest.approx(30.46, abs=0.01)


@pytest.mark.skipif(
    not os.environ.get("ERED_ONNX_TEST_SPANDREL"), reason="set ERED_ONNX_TEST_SPANDREL=1"
)
@pytest.mark.parametrize(
    ("name", "sizes", "multiple"),
    [
        ("NAFNet", {"width": 8, "enc_blk_nums": [1], "dec_blk_nums": [1]}, None),
        ("SCUNet", {"config": [2, 1, 1, 1, 1, 1, 1]}, 64),
        (
            "SwinIR",
            {"img_size": 128, "embed_dim": 12, "depths": [2], "num_heads": [2], "window_size": 8},
            8,
        ),
    ],
)
def test_what_spandrel_loads_is_exported(name, sizes, multiple, tmp_path):
    import spandrel

    torch.manual_seed(0)
    build = getattr(getattr(spandrel.architectures, name), name)
    torch.save(build(**sizes).state_dict(), tmp_path / "net.pth")
    network = spandrel.ModelLoader().load_from_file(tmp_path / "net.pth").model.eval()
    export = export_module(network, tmp_path / "net.onnx", size_multiple=multiple)
    image = torch.rand(2, 3, 192, 64)
    with torch.no_grad():
        difference = np.abs(
            infer(export.path, image, torch.zeros(2)) - network(image).numpy()
        ).max()
    print(f"{name}: {difference:.1e}", export.notes)
    assert difference < 1e-4


@pytest.mark.skipif(not DATA, reason="set ERED_ONNX_TEST_DATA")
@pytest.mark.parametrize(
    ("task", "kernel", "noise"),
    [
        ("deblur", "shake", 2.55),
        ("deblur", "shake", 7.65),
        ("deblur", "gaussian:1.6", 5),
        ("sr", None, 2),
    ],
)
def test_a_blind_denoiser_fails_in_the_loop_however_it_is_called(task, kernel, noise):
    """FFDNet is made blind by reading its σ from the image, which loses nothing on white noise."""
    told, rng = Denoiser("ffdnet-color", "cpu", threads=1), np.random.default_rng(0)

    def level(x):
        colour = x[..., 0] - x[..., 2]
        return float(np.median(abs(np.diff(np.diff(colour, axis=0), axis=1)))) / (0.6745 * 8**0.5)

    def blind(x, sigma=None):
        return told(x, level(x))

    def rescaled(x, sigma):
        gain = min(25 / 255 / sigma, 10)
        return 0.5 + (blind(0.5 + gain * (x - 0.5)) - 0.5) / gain

    def with_noise(x, sigma):
        return blind(x + rng.normal(0, max(sigma**2 - level(x) ** 2, 0) ** 0.5, x.shape))

    files = sorted(Path(DATA, "tuning").iterdir())[:4]
    crops = [np.float32(cv2.imread(str(file))[100:196, 120:216, ::-1] / 255) for file in files]
    seen = degrade(crops[0], "denoise", noise=15)
    assert psnr(blind(seen), crops[0]) > psnr(told(seen, 15 / 255), crops[0]) - 0.1
    kernel = f"{DATA}/kernels/Levin09.mat:0" if kernel == "shake" else kernel
    how = {"noise": noise} | ({"kernel": kernel, "tone_curve": "none"} if kernel else {"scale": 2})
    scores = [
        np.mean(
            [
                psnr(restore(degrade(x, task, **how), task, denoiser=d, **how).image, x)
                for x in crops
            ]
        )
        for d in (told, blind, rescaled, with_noise)
    ]
    print("told σ, blind, rescaled, with noise added:", np.round(scores, 1))
    assert max(scores[1:]) < scores[0]

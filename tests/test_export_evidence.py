"""Opt-in comparisons with other people's code and weights.

ERED_ONNX_TEST_DEEPINV=1 needs deepinv installed. ERED_ONNX_TEST_DATA names a folder with
`checkpoints/dncnn_25.pth` and `set12/`.
"""

import os
from pathlib import Path

import cv2
import numpy as np
import pytest

torch = pytest.importorskip("torch")

from export_references import infer  # noqa: E402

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

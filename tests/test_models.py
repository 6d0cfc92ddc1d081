"""The shipped models, and `ered-onnx models`. None of this needs PyTorch."""

import hashlib
import subprocess
import sys

import numpy as np
import onnx
import pytest
from skimage import data

import ered_onnx
from ered_onnx._engine.catalogue import PUBLISHED, shipped_models
from ered_onnx._engine.session import Session


def without_pytorch(*arguments, folder):
    program = "import sys; sys.modules['torch'] = None; from ered_onnx._cli import main; main()"
    command = [sys.executable, "-c", program, *arguments]
    return subprocess.run(command, capture_output=True, text=True, cwd=folder, check=False)


@pytest.mark.parametrize("name", shipped_models())
def test_a_shipped_models_card_gives_its_hash(name):
    path = shipped_models()[name]
    card = path.with_name(name.removesuffix("-large") + ".md").read_text(encoding="utf-8")
    assert hashlib.sha256(path.read_bytes()).hexdigest() in card


@pytest.mark.parametrize("name", ["photo-net", "photo-net-large", "ffdnet-color"])
def test_a_shipped_model_denoises_a_photograph_of_odd_size(name):
    clean = data.astronaut()[60:161, 170:267].transpose(2, 0, 1)[None] / 255
    noisy = clean + np.random.default_rng(0).normal(0, 0.1, clean.shape)
    session = Session(shipped_models()[name])
    denoised = session.run({"image": noisy.astype(np.float32), "sigma": np.float32([0.1])})
    assert np.mean((denoised - clean) ** 2) < np.mean((noisy - clean) ** 2) / 10


@pytest.mark.parametrize(
    ("task", "settings", "model"),
    [
        ("deblur", {"kernel": "box:3"}, "photo-net"),
        ("sr", {"quality": "draft"}, "photo-net"),
        ("sr", {"quality": "best"}, "photo-net-large"),
        ("denoise", {}, "ffdnet-color"),
        ("denoise", {"quality": "draft"}, "photo-net"),
        ("denoise", {"quality": "best"}, "photo-net-large"),
        ("deblur", {"kernel": "box:3", "method": "ered", "iterations": 1}, "ffdnet-color"),
    ],
)
def test_the_method_and_the_quality_choose_the_model(face, task, settings, model):
    assert ered_onnx.restore(face[:24, :24], task, noise=5, **settings).model == f"{model}.onnx"


def test_a_named_model_is_kept_at_the_best_quality(face):
    how = {"kernel": "box:3", "noise": 5}
    how["denoiser"] = ered_onnx.Denoiser("ffdnet-color", precision="full")
    best, usual = (
        ered_onnx.restore(face[:24, :24], "deblur", quality=quality, **how)
        for quality in ("best", None)
    )
    np.testing.assert_array_equal(best.image, usual.image)


def test_the_list_needs_no_pytorch(tmp_path):
    listed = without_pytorch("models", folder=tmp_path)
    assert listed.returncode == 0, listed.stderr
    assert all(name in listed.stdout for name in [*shipped_models(), *PUBLISHED])


def test_exporting_without_pytorch_names_the_extra(tmp_path):
    refused = without_pytorch("export", "net.pth", folder=tmp_path)
    assert refused.returncode == 1
    (line,) = refused.stderr.splitlines()
    assert "'export' extra" in line


def test_the_list_says_what_is_cached(run, tmp_path, monkeypatch):
    monkeypatch.setenv("ERED_ONNX_CACHE", str(tmp_path))
    cached = PUBLISHED["drunet-gray"].cached_path
    cached.parent.mkdir()
    cached.touch()
    lines = run("models").out.splitlines()
    assert [line.split()[0] for line in lines if "cached," in line] == ["drunet-gray"]


def test_names_are_described(run):
    described = run("models", "ffdnet-color").out
    assert all(fact in described for fact in ("FFDNet, colour", "0 to 75", "MIT", "?×3×?×?"))
    assert PUBLISHED["drunet-color"].sha256 in run("models", "drunet-color").out


def test_another_tools_model_is_described(run, tmp_path):
    model = onnx.parser.parse_model(
        '<ir_version: 8, opset_import: ["" : 17]>'
        "other (float16[1, 1, 64, 64] x) => (float16[1, 1, 64, 64] y) { y = Identity(x) }"
    )
    onnx.save(model, tmp_path / "other.onnx")
    described = run("models", tmp_path / "other.onnx").out
    assert "x: float16, 1×1×64×64" in described
    assert "another tool" in described


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "neither a file"), (b"text", "cannot load"), (b"PK\3\4", "ered-onnx export")],
)
def test_what_is_no_model_gets_one_line(content, cause, run, tmp_path):
    if content:
        (tmp_path / "file").write_bytes(content)
    assert run("models", tmp_path / "file").refused(cause)

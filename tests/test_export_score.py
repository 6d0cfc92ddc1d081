"""The trial on the sample: how a model is called, whether it denoises, and who is told."""

from dataclasses import replace

import numpy as np
import onnx
import pytest
from scipy.ndimage import gaussian_filter

from ered_onnx import (
    Denoiser,
    EquivariantDenoiser,
    ModelError,
    ModelHints,
    ModelInfo,
    bundle,
    degrade,
    psnr,
    restore,
)
from ered_onnx._engine import scoring
from ered_onnx._engine.catalogue import shipped_models
from ered_onnx._engine.convention import Convention, conventions
from ered_onnx._engine.session import Session

INFO = ModelInfo(architecture="test", channels=3, sigma_min=0, sigma_max=50, receptive_field=9)
BLIND = replace(INFO, conditioning="blind")


@pytest.fixture(scope="module")
def ffdnet():
    session = Session(shipped_models()["ffdnet-color"], threads=1)
    return lambda x, sigma: session.run({"image": np.float32(x), "sigma": np.float32([sigma])})


def smooth(image, sigma):
    return gaussian_filter(image, (0, 0, 0.8, 0.8))


@pytest.mark.parametrize("truth", conventions(True), ids=str)
def test_each_convention_is_found(truth, ffdnet):
    def network(image, sigma):
        clean = truth.white * ffdnet(image / truth.white, sigma / truth.sigma_white)
        return image - clean if truth.predicts_noise else clean

    assert scoring.find_convention(network, INFO, conventions(True)) == truth


def test_a_network_that_suits_any_white_keeps_the_plain_one():
    assert scoring.find_convention(smooth, INFO, conventions(True)) == Convention()


def test_the_score_is_the_gain_in_psnr(ffdnet):
    case, gain, fault = scoring.score(ffdnet, replace(INFO, sigma_max=20))
    assert (case.name, fault) == ("noise 20", "")
    before, after = (np.mean((x - case.clean) ** 2) for x in (case.noisy, ffdnet(*case[1:3])))
    assert before**0.5 == pytest.approx(20 / 255, rel=0.02)
    assert gain == pytest.approx(10 * np.log10(before / after), abs=1e-3) and gain > 9


@pytest.mark.parametrize("level", [2, 25, 200])
@pytest.mark.parametrize(
    "model", [lambda x, s: x, lambda x, s: 0 * x + 0.5, lambda x, s: -x, lambda x, s: x * np.nan]
)
def test_what_does_not_denoise_is_told_at_any_level(model, level):
    info = replace(INFO, sigma_min=level, sigma_max=level)
    assert "does not denoise" in scoring.score(model, info).fault


def test_a_model_of_one_level_is_not_taken_for_blind(ffdnet):
    assert "one noise level" in scoring.score(lambda x, s: ffdnet(x, 25 / 255), BLIND).fault
    assert not scoring.score(ffdnet, BLIND).fault


def test_a_blind_model_may_know_only_a_cameras_grain():
    def for_grain(image, sigma):
        noise = image - scoring._photograph()
        return image - noise / 2 * (np.mean(noise * np.roll(noise, 1, 3)) > noise.var() / 4)

    assert scoring.score(for_grain, INFO).fault
    case, _, fault = scoring.score(for_grain, BLIND)
    assert (case.name, fault) == ("grain 25", "")


@pytest.mark.parametrize(
    ("info", "version"), [(INFO, "1"), (BLIND, "2"), (replace(INFO, warning="bad"), "2")]
)
def test_only_what_an_older_release_would_misuse_has_the_new_version(info, version):
    metadata = info.to_metadata()
    assert metadata["ered_onnx.format_version"] == version
    assert ModelInfo.from_metadata(metadata) == info
    with pytest.raises(ModelError, match="upgrade"):
        ModelInfo.from_metadata(metadata | {"ered_onnx.format_version": "3"})


@pytest.mark.parametrize(("least", "conditioning"), [(0, "sigma"), (50, "fixed")])
def test_an_older_models_range_tells_its_conditioning(least, conditioning):
    metadata = replace(INFO, sigma_min=least).to_metadata()
    del metadata["ered_onnx.conditioning"]
    assert ModelInfo.from_metadata(metadata).conditioning == conditioning


def from_another_tool(path, body, sigma=True):
    """A model without metadata, around a function ffdnet(image, sigma)."""
    inner = onnx.load(shipped_models()["photo-net"])
    model = onnx.parser.parse_model(
        '<ir_version: 8, opset_import: ["" : 17]>'
        f"other (float[1, 3, h, w] x{', float[1] s' * sigma}) => (float[1, 3, h, w] y)"
        f"<float white = {{255}}, float root = {{0.6}}, float[1] usual = {{0.1}}> {{ {body} }}"
    )
    nodes = []
    for node in model.graph.node:
        nodes += inner.graph.node if node.op_type == "Net" else [node]
    model.graph.ClearField("node")
    model.graph.node.extend(nodes)
    model.graph.initializer.extend(inner.graph.initializer)
    onnx.save(model, path)
    return path


NET = "denoised = Net(image, sigma)"
NOISE_AT_255 = (
    f"image = Div(x, white) sigma = Div(s, white) {NET} c = Mul(denoised, white) y = Sub(x, c)"
)
# The noise level is read from the difference of two colours between neighbours.
FINDS_LEVEL = (
    "k = Constant<value = float[1, 3, 2, 2] {1, -1, -1, 1, 0, 0, 0, 0, -1, 1, 1, -1}>()"
    "d = Conv(x, k) a = Abs(d) m = ReduceMean<keepdims = 0>(a) "
    "f = Constant<value_floats = [0.44]>()"
    f"sigma = Mul(m, f) image = Identity(x) {NET} y = Identity(denoised)"
)


def noisy(image, level):
    return np.float32(image + np.random.default_rng(1).normal(0, level / 255, image.shape))


def test_another_tools_model_is_called_as_the_trial_found(tmp_path, face):
    denoiser = Denoiser(from_another_tool(tmp_path / "m.onnx", NOISE_AT_255), "cpu")
    expected = Denoiser("photo-net", "cpu")(noisy(face, 15), 15 / 255)
    np.testing.assert_allclose(denoiser(noisy(face, 15), 15 / 255), expected, atol=1e-3)
    assert not denoiser.info.warning


def test_a_hint_is_obeyed_and_a_wrong_one_gets_a_warning(tmp_path):
    path = from_another_tool(tmp_path / "m.onnx", NOISE_AT_255)
    assert not Denoiser(path, "cpu", hints=ModelHints(white=255)).info.warning
    wrong = Denoiser(path, "cpu", hints=ModelHints(white=2))
    assert "does not denoise" in wrong.info.warning


def test_another_tools_model_is_tried_once_and_each_run_says_what_was_found(
    tmp_path, monkeypatch, face
):
    path = from_another_tool(tmp_path / "m.onnx", NOISE_AT_255)
    Denoiser(path, "cpu")
    monkeypatch.setattr(scoring, "_photograph", None)
    result = restore(noisy(face, 15), "denoise", denoiser=Denoiser(path, "cpu"), hot_pixels="off")
    assert (result.outcome, result.note_codes) == ("restored", ("model-convention",))
    assert "noise, with white at 255" in result.notes[0]
    with pytest.raises(TypeError):  # other hints need another trial
        Denoiser(path, "cpu", hints=ModelHints(white=3))


@pytest.mark.parametrize(
    ("task", "how"),
    [
        ("denoise", {}),
        ("deblur", {"kernel": "box:3"}),
        ("despeckle", {"looks": 4, "sar": "amplitude"}),
    ],
)
def test_a_models_warning_makes_every_restoration_doubtful(task, how, tmp_path, face, run):
    model = onnx.load(shipped_models()["photo-net"])
    onnx.helper.set_model_props(model, replace(INFO, warning="it\nfails").to_metadata())
    onnx.save(model, path := tmp_path / "m.onnx")
    image = noisy(face[:32, :32, 0], 5).clip(0.01)
    result = restore(image, task, denoiser=Denoiser(path, "cpu"), iterations=1, **how)
    assert result.outcome == "doubtful" and result.note_codes[0] == "model-warning"
    assert result.notes[0].endswith("m.onnx: it\\nfails")
    assert "fails" in run("models", path).out
    assert "fails" in run("bundle", "-o", tmp_path / "b.onnx", "--task", "sr", "--model", path).err


@pytest.fixture(scope="module")
def blind(tmp_path_factory):
    path = tmp_path_factory.mktemp("blind") / "blind.onnx"
    return Denoiser(from_another_tool(path, FINDS_LEVEL, sigma=False), "cpu")


@pytest.mark.parametrize("how", [{}, {"noise": 200}, {"noise_model": "camera"}, {"linear": True}])
def test_a_blind_model_is_shown_the_image_as_it_is(blind, face, how, monkeypatch):
    network, shown = blind._network(), []
    run = network._run
    monkeypatch.setattr(network, "_run", lambda x, *rest: shown.append(x) or run(x, *rest))
    seen = degrade(face, "denoise", noise=10)
    restore(seen, "denoise", denoiser=blind, black=0, white=1, hot_pixels="off", **how)
    np.testing.assert_allclose(np.concatenate(shown), seen.transpose(2, 0, 1)[None], atol=1e-6)


def test_a_blind_model_is_averaged_over_flips(blind, face):
    seen = degrade(face, "denoise", noise=10)
    result = restore(seen, "denoise", denoiser=blind, transform="flip", hot_pixels="off")
    np.testing.assert_allclose(result.image, EquivariantDenoiser(blind, "flip")(seen, 0), atol=1e-5)


@pytest.mark.parametrize(
    ("task", "how"),
    [
        ("deblur", {"kernel": "box:3"}),
        ("sr", {}),
        ("despeckle", {}),
        ("denoise", {"method": "ered"}),
        ("denoise", {"strength": 1.5}),
    ],
)
def test_a_blind_model_is_refused_where_its_strength_must_be_set(blind, face, task, how):
    with pytest.raises(ModelError, match="is blind"):
        restore(face[..., 0], task, denoiser=blind, **how)


def test_a_blind_model_is_not_bundled(tmp_path):
    model = onnx.load(shipped_models()["photo-net"])
    onnx.helper.set_model_props(model, BLIND.to_metadata())
    onnx.save(model, tmp_path / "m.onnx")
    with pytest.raises(ModelError, match="is blind"):
        bundle(tmp_path / "b.onnx", "denoise", model=tmp_path / "m.onnx")


def test_a_model_without_sigma_is_blind_only_if_it_follows_the_noise(blind, tmp_path, face):
    body = f"sigma = Identity(usual) image = Identity(x) {NET} y = Identity(denoised)"
    with pytest.raises(ModelError, match=r"one noise level.*--model-noise"):
        Denoiser(from_another_tool(tmp_path / "fixed.onnx", body, sigma=False), "cpu")
    assert blind.info.conditioning == "blind"
    # Whatever it is told, even beyond its range, the image reaches it as it is.
    np.testing.assert_array_equal(blind(noisy(face, 20), 0), blind(noisy(face, 20), 0.9))
    for image in (face, face.mean(2)):
        seen = noisy(image, 20)
        told = Denoiser("photo-net", "cpu")(seen, 20 / 255)
        assert psnr(blind(seen, 20 / 255), image) > psnr(told, image) - 0.5

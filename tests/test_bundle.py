"""A bundle, run by plain ONNX Runtime, gives the image that `restore` gives."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime as ort
import pytest
from onnx import helper, numpy_helper
from PIL import Image
from scipy import ndimage, special

import ered_onnx
from ered_onnx._bundle.arrays import GraphArrays
from ered_onnx._bundle.tracing import Traced
from ered_onnx._engine.catalogue import shipped_models
from ered_onnx._engine.graph import Graph
from ered_onnx._measures import blocks
from ered_onnx._physics import kernels, speckle
from ered_onnx._physics.blur import fourier
from ered_onnx._physics.speckle import from_intensity
from ered_onnx._solvers import schedule

SAMPLES = Path(__file__).parents[1] / "samples"
SHAKE = kernels.trace(np.linspace(-3, 4, 50), 3 * np.sin(np.linspace(0, 4, 50)))
KERNELS = {
    "lopsided": SHAKE,
    "even and unnormalised": np.arange(24.0).reshape(4, 6),
    "with an empty rim": np.pad(SHAKE, ((3, 3), (1, 1))),
    "one row": np.ones((1, 5)),
    "one pixel": np.ones((1, 1)),
}


def scene(height=40, width=45, channels=3):
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(3, height, width)), 2)
    planes = 0.5 + 0.25 * np.sign(field[0] - np.median(field[0])) + field
    return np.moveaxis(planes, 0, 2)[..., :channels].clip(0.05, 1).astype(np.float32)


def speckled(looks, sar="intensity", height=70, width=51):
    """A scene of 40 dB, with a point target."""
    intensity = np.exp(10 * scene(height, width, 1)[..., 0])
    intensity *= np.random.default_rng(1).gamma(looks, 1 / looks, intensity.shape)
    intensity[height // 2, width // 2] *= 300
    return from_intensity(intensity, sar).astype(np.float32)


def opened(model, outputs=None):
    options = ort.SessionOptions()
    options.intra_op_num_threads = 1
    session = ort.InferenceSession(model, options, ["CPUExecutionProvider"])

    def run(observation, **inputs):
        feeds = {"observation": observation, **inputs}
        feeds = {name: np.array(x, np.float32, ndmin=1) for name, x in feeds.items()}
        return session.run(outputs, feeds) if outputs else session.run(None, feeds)[0]

    return run


def evaluated(graph, result, observation):
    graph.output("result", result, None)
    model = helper.make_model(
        graph.proto, ir_version=8, opset_imports=[helper.make_opsetid("", 17)]
    )
    return opened(model.SerializeToString())(observation)


def restored(observation, task, model=None, **settings):
    denoiser = ered_onnx.Denoiser(model, "cpu", precision="full", threads=1)
    return ered_onnx.restore(observation, task, denoiser=denoiser, **settings).image


@pytest.fixture
def bundled(tmp_path):
    return lambda *task, **more: opened(ered_onnx.bundle(tmp_path / "b.onnx", *task, **more).path)


@pytest.fixture
def toy(tmp_path):
    """A quick denoiser that notices every flip, turn, offset and σ, and the correlation's order."""

    def make(channels=3, opset=17, described=True, **more):
        known = {"architecture": "toy", "receptive_field": 3, "sigma_min": 0, "sigma_max": 75}
        info = ered_onnx.ModelInfo(channels=channels, **known | more)
        weights = np.random.default_rng(0).random((channels, channels, 3, 3)) ** 3
        constants = {
            "weights": (weights / weights.sum((1, 2, 3), keepdims=True)).astype(np.float32),
            "column": np.array([-1, 1, 1, 1]),
            "mix": np.array([0.4, -0.2], np.float32),
        }
        image = ["batch", channels, "height", "width"]
        inputs, node = {"image": image, "sigma": ["batch"]}, helper.make_node
        level = [node("Identity", ["sigma"], ["level"])]
        if info.noise == "log-speckle":
            inputs["correlation"] = ["batch", 2]
            level = [
                node("MatMul", ["correlation", "mix"], ["extra"]),
                node("Add", ["sigma", "extra"], ["level"]),
            ]
        nodes = [
            *level,
            node("Reshape", ["level", "column"], ["levels"]),
            node("Tanh", ["levels"], ["share"]),
            node("Conv", ["image", "weights"], ["smooth"], pads=[1] * 4),
            node("Sub", ["smooth", "image"], ["difference"]),
            node("Tanh", ["difference"], ["limited"]),
            node("Mul", ["limited", "share"], ["change"]),
            node("Add", ["image", "change"], ["denoised"]),
        ]
        graph = helper.make_graph(
            nodes,
            "toy",
            [helper.make_tensor_value_info(name, 1, shape) for name, shape in inputs.items()],
            [helper.make_tensor_value_info("denoised", 1, image)],
            [numpy_helper.from_array(array, name) for name, array in constants.items()],
        )
        opsets = [helper.make_opsetid("", opset)]
        model = helper.make_model(graph, ir_version=10, opset_imports=opsets)
        helper.set_model_props(model, info.to_metadata() if described else {})
        onnx.save(model, tmp_path / "toy.onnx")
        return tmp_path / "toy.onnx"

    return make


@pytest.mark.parametrize(
    ("task", "fixed", "inputs"),
    [
        ("deblur", {}, {"kernel": SHAKE, "noise": 3}),
        ("sr", {"quality": "best"}, {"kernel": kernels.gaussian(1), "noise": 1}),
        ("sr", {"winograd": True, "model": "ffdnet-color"}, {"kernel": SHAKE, "noise": 1}),
        ("despeckle", {"sar": "amplitude"}, {"looks": 2}),
    ],
)
def test_the_shipped_models_match_restore(task, fixed, inputs, tmp_path, capfd):
    radar = task == "despeckle"
    clean = scene(48, 56)[..., 0] if radar else scene(48, 56)
    settings = inputs | ({"sar": "amplitude", "correlation": 0} if radar else {})
    observed = ered_onnx.degrade(clean, task, **settings)
    written = ered_onnx.bundle(tmp_path / "bundle.onnx", task, **fixed)
    result = opened(written.path)(observed, **inputs)
    assert capfd.readouterr().err == ""
    chosen = {name: fixed[name] for name in ("quality", "model") if name in fixed}
    expected = restored(observed, task, **settings, **chosen)
    assert abs(result - expected).max() < 2e-4
    assert ered_onnx.psnr(result, clean) == pytest.approx(ered_onnx.psnr(expected, clean), abs=2e-3)

    onnx.checker.check_model(written.path, full_check=True)
    assert [entry.domain for entry in onnx.load(written.path).opset_import] == [""]
    held = [Path(written.model).stem] + ["ffdnet-color"] * radar
    ratio = written.path.stat().st_size / sum(shipped_models()[n].stat().st_size for n in held)
    assert (ratio > 2) if "winograd" in fixed else (ratio < 1.1)


@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize("scale", [None, 3])
def test_one_file_takes_any_size_kernel_and_noise(boundary, scale, bundled, toy):
    task, fixed = "sr" if scale else "deblur", {"boundary": boundary, "scale": scale}
    model = toy()
    run = bundled(task, model=model, **fixed)
    # Unless it is enlarged, the first is so long that its margin is solved on a strip.
    sizes = [(37 if scale else 800, 22), (23, 19), (41, 18), (40, 45), (40, 45)]
    for kernel, size, noise in zip(KERNELS.values(), sizes, (0, 2, 5, 20, 100), strict=True):
        observed = ered_onnx.degrade(scene(*size), "deblur", kernel=kernel, noise=noise)
        expected = restored(observed, task, model, kernel=kernel, noise=noise, white=1, **fixed)
        np.testing.assert_allclose(run(observed, kernel=kernel, noise=noise), expected, atol=5e-4)


@pytest.mark.parametrize(
    ("described", "channels", "settings"),
    [
        ({"channels": 1, "opset": 13}, 3, {"transform": "rotation", "seed": 5, "iterations": 7}),
        ({"channels": 3, "opset": 21}, 1, {"transform": "none", "quality": "draft"}),
        ({"channels": 1, "sigma_min": 25, "sigma_max": 25}, 1, {"seed": 2**64 - 1}),
        ({"sigma_max": 4}, 3, {"iterations": 1}),
    ],
)
def test_models_and_settings(described, channels, settings, bundled, toy):
    model, settings = toy(**described), settings | {"kernel": "line:7,30", "noise": 4}
    observed = scene(channels=channels)
    result = bundled("deblur", model=model, channels=channels, **settings)(observed)
    np.testing.assert_allclose(result, restored(observed, "deblur", model, **settings), atol=1e-4)


def test_a_colour_kernel_is_built_in(bundled, toy):
    kernel = np.stack([np.pad(np.ones((n, n)), (5 - n) // 2) for n in (1, 3, 5)], 2)
    model, settings = toy(), {"kernel": kernel, "noise": 4}
    result = bundled("deblur", model=model, **settings)(scene())
    np.testing.assert_allclose(result, restored(scene(), "deblur", model, **settings), atol=1e-4)
    with pytest.raises(ered_onnx.InputError, match="colour kernel"):
        bundled("deblur", model=model, channels=1, **settings)


def test_a_models_own_schedule_and_the_bicubic_kernel(bundled, toy):
    table = schedule.load().table("sr", "default")[:3] * 0.9
    model = toy(schedule=schedule.Schedule({"sr/default": table}).to_json())
    run = bundled("sr", model=model, kernel="bicubic", scale=4)
    for observed in (scene(13, 16), scene()[:1, :2]):
        expected = restored(observed, "sr", model, scale=4, noise=1)
        np.testing.assert_allclose(run(observed, noise=1), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("curve", "exposure", "settings"),
    [("srgb", 0.8, {}), (2.2, 1.25, {"boundary": "periodic"}), ("srgb", 0.8, {"scale": 2})],
)
def test_a_tone_curve_matches_restore(curve, exposure, settings, bundled, face):
    task = "sr" if "scale" in settings else "deblur"
    settings = settings | {"tone_curve": curve}
    clean, inputs = exposure * face[20:84, 30:102], {"kernel": SHAKE, "noise": 4}
    observed = ered_onnx.degrade(clean, task, **settings | inputs).clip(0, 1).astype(np.float32)
    assert ((observed == 1).mean() > 0.02) == (exposure > 1)
    result = bundled(task, **settings)(observed, **inputs)
    expected = restored(observed, task, **settings | inputs)
    assert ered_onnx.psnr(result, expected) > 40
    ours, theirs = (ered_onnx.psnr(x, clean.clip(0, 1)) for x in (result, expected))
    assert ours > theirs - (0.5 if task == "sr" else 0.2)


@pytest.mark.parametrize(("channels", "settings"), [(3, {}), (1, {"transform": "rotation"})])
def test_denoising_at_a_given_level(channels, settings, bundled, toy):
    model, observed = toy(), scene(channels=channels)
    run = bundled("denoise", model=model, channels=channels, noise="input", **settings)
    for noise in (0, 12):
        expected = restored(observed, "denoise", model, noise=noise, **settings)
        np.testing.assert_allclose(run(observed, noise=noise), expected, atol=1e-5)
    with pytest.raises(Exception, match="white at 1"):
        run(255 * observed, noise=12)


@pytest.mark.parametrize("channels", [3, 1])
def test_denoising_estimates_white_noise_and_a_cameras(channels, bundled):
    run = bundled("denoise", channels=channels, quality="draft")
    clean = np.asarray(Image.open(SAMPLES / "astronaut.png"))[32:192, 140:300, :channels] / 255
    for camera in (False, True):
        observed = ered_onnx.degrade(clean, "denoise", noise=12, camera_noise=camera).clip(0, 1)
        observed = np.atleast_3d(observed)
        result = run(observed)
        expected = np.atleast_3d(restored(observed, "denoise", quality="draft"))
        assert ered_onnx.psnr(result, expected) > 45
        assert ered_onnx.psnr(result, clean) > ered_onnx.psnr(observed, clean) + 3
    # Blank paper around an image says nothing of its noise.
    framed = np.pad(observed[:80, :80], ((0, 0), (0, 160), (0, 0)), constant_values=0.5)
    assert ered_onnx.psnr(run(framed)[:, :72], run(observed[:80, :80])[:, :72]) > 38
    for size in ((1, 1), (3, 40), (20, 20)):
        np.testing.assert_allclose(run(np.full((*size, channels), 0.3)), 0.3, atol=0.01)


@pytest.mark.parametrize(("channels", "scale", "opset"), [(3, 2, 13), (1, 3, 21)])
def test_upscaling_estimates_what_restore_does(channels, scale, opset, toy, face, tmp_path):
    model, small = toy(opset=opset), face[:70, :100, :channels]
    small = small + np.random.default_rng(0).normal(0, 0.02, small.shape)
    settings = {"model": model, "channels": channels, "scale": scale, "kernel": "auto"}
    written = ered_onnx.bundle(tmp_path / "b.onnx", "sr", **settings)
    assert list(written.inputs) == ["observation"]
    assert written.settings["kernel"] == written.settings["noise"] == "auto"
    run = opened(written.path, outputs=["restored", "estimated_noise", "estimated_kernel"])
    denoiser = ered_onnx.Denoiser(model, "cpu", precision="full", threads=1)
    expected = ered_onnx.restore(small.squeeze(), "sr", scale=scale, denoiser=denoiser)
    result, noise, kernel = run(small)
    assert noise == pytest.approx(expected.settings.noise, abs=0.01)
    np.testing.assert_allclose(kernel, expected.settings.kernel, atol=1e-5)
    np.testing.assert_allclose(result.squeeze(), expected.image, atol=1e-3)
    np.testing.assert_allclose(run(small[:5])[2], kernels.bicubic(scale), atol=1e-6)
    for size in ((1, 1), (20, 70)):
        np.testing.assert_allclose(run(np.full((*size, channels), 0.3))[0], 0.3, atol=0.01)


@pytest.mark.parametrize(
    ("settings", "inputs"),
    [
        ({"kernel": "auto", "noise": "input"}, ["noise"]),
        ({"noise": "auto"}, ["kernel"]),
    ],
)
def test_upscaling_estimates_only_what_it_is_asked_to(settings, inputs, toy, tmp_path):
    written = ered_onnx.bundle(tmp_path / "b.onnx", "sr", model=toy(), **settings)
    assert list(written.inputs) == ["observation", *inputs]
    feeds = {name: {"kernel": SHAKE, "noise": 2}[name] for name in inputs}
    run = opened(written.path)
    assert run(scene(), **feeds).mean() == pytest.approx(scene().mean(), abs=0.01)
    with pytest.raises(Exception, match="white at 1"):
        run(255 * scene(), **feeds)


@pytest.mark.parametrize("channels", [3, 1])
def test_traced_features_are_numpys(channels):
    graph, shape = Graph("test"), (101, channels, blocks.SIDE, blocks.SIDE)
    rng = np.random.default_rng(0)
    values = rng.uniform(0, 400, (101, channels, 1, 1)) + rng.normal(size=shape).cumsum(3) * 4
    features = blocks.describe(Traced(graph.input("observation", shape), shape))
    expected = blocks.describe(values.astype(np.float32))
    np.testing.assert_allclose(evaluated(graph, features.value, values), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("noise", "sar"), [("gaussian", "intensity"), ("gaussian", "db"), ("log-speckle", "amplitude")]
)
def test_despeckling_at_any_looks_and_correlation(noise, sar, bundled, toy):
    model = toy(channels=1, noise=noise, sigma_min=20, sigma_max=300)
    fixed = {"model": model, "sar": sar, "transform": "rotation"}
    run = bundled("despeckle", correlation="input", **fixed)
    cases = [(0.7, (0, 0), (70, 51)), (4, (0.6, 0.1), (33, 66)), (900, (0, 0), (3, 20))]
    for looks, correlation, size in cases:
        observed, inputs = speckled(looks, sar, *size), {"looks": looks, "correlation": correlation}
        expected = restored(observed, "despeckle", **fixed | inputs)
        tolerance = {"atol": 1e-3} if sar == "db" else {"rtol": 2e-4}
        np.testing.assert_allclose(run(observed, **inputs), expected, **tolerance)
    built_in = bundled("despeckle", looks=4, correlation=(0.6, 0.1), **fixed)(observed)
    np.testing.assert_allclose(built_in, run(observed, looks=4, correlation=(0.6, 0.1)), atol=1e-3)


def test_holes_come_back_as_they_came_and_do_not_darken_their_neighbours(bundled):
    run = bundled("despeckle", sar="intensity", looks=4)
    observed = np.random.default_rng(0).gamma(4, 1e-20 / 4, (48, 64)).astype(np.float32)
    observed[:, :20], observed[5:9, 40:44], observed[30, 50], observed[40, 30] = (
        0,
        np.nan,
        -1,
        np.inf,
    )
    holes = ~(np.isfinite(observed) & (observed > 0))
    result = run(observed)
    np.testing.assert_array_equal(result[holes], observed[holes])
    assert np.isfinite(result[~holes]).all() and result[~holes].std(dtype=float) < 0.25e-20
    assert result[:, 20:23].mean() / 1e-20 == pytest.approx(1, abs=0.1)
    for blank in (0, np.nan, 7):
        np.testing.assert_array_equal(run(np.full((9, 9), blank)), blank)


def test_a_bad_input_fails_the_run_and_is_named(bundled, toy):
    deblur = bundled("deblur", model=toy())
    despeckle = bundled("despeckle", model=toy(), sar="db", correlation="input")
    image = {"observation": scene(), "kernel": SHAKE, "noise": 1}
    radar = {"observation": speckled(1, "db"), "looks": 1, "correlation": (0, 0)}
    for run, good, name, values in [
        (deblur, image, "observation", [scene() * np.nan]),
        (deblur, image, "kernel", [[[1, -1]], [[0]], [[1, np.inf]], [[np.nan]]]),
        (deblur, image, "noise", [-1, np.nan, np.inf]),
        (despeckle, radar, "looks", [0, np.nan]),
        (despeckle, radar, "correlation", [(0, 1), (-0.1, 0)]),
    ]:
        for value in values:
            with pytest.raises(Exception, match=f"{name} (must|holds)"):
                run(**good | {name: value})


@pytest.mark.parametrize("size", [(3, 1531), (1531, 3), (1540, 4), (1, 1)])
def test_a_long_side_keeps_its_phase(size):
    graph, planes = Graph("test"), np.random.default_rng(0).normal(size=(1, *size))
    given = graph.input("observation", planes.shape)
    spectrum = fourier.forward(GraphArrays(graph), given, given.sides())
    result, expected = evaluated(graph, spectrum.real - spectrum.imag, planes), np.fft.rfft2(planes)
    assert abs(result - (expected.real - expected.imag)).max() < 3e-6 * abs(expected).max()


@pytest.mark.parametrize("looks", [0.1, 1, 4.4, 10_000])
def test_speckle_statistics(looks):
    graph = Graph("test")
    given = graph.input("observation", [1])
    both = [speckle.log_bias(given, GraphArrays(graph)), speckle.log_deviation(given)]
    expected = [special.digamma(looks) - np.log(looks), np.sqrt(special.polygamma(1, looks))]
    result = evaluated(graph, graph("Concat", *both, axis=0), looks)
    np.testing.assert_allclose(result, expected, rtol=1e-5, atol=1e-6)


def test_the_speckle_prox_is_wrights_omega():
    graph, gap, slack = Graph("test"), np.linspace(-30, 30, 121), np.logspace(-3, 4, 15)[:, None]
    data = speckle.SpeckleData(graph.input("observation", gap.shape), 1, GraphArrays(graph))
    result = evaluated(graph, data.prox(graph.constant(0), graph.constant(1 / slack), 0, 1), gap)
    expected = special.wrightomega(gap + slack + np.log(slack)) - slack
    np.testing.assert_allclose(result, expected, atol=2e-5)


def test_the_command_records_its_settings_and_repeats_itself(run, toy, tmp_path):
    path, model = tmp_path / "new" / "bundle.onnx", toy()
    arguments = ("bundle", "-o", path, "--task", "sr", "--noise", 2, "--model", model)
    outcome = run(*arguments)
    assert outcome.status == 0
    assert "observation [height, width, 3], kernel [kernel_height, kernel_width]\n" in outcome.out
    metadata = {entry.key: entry.value for entry in onnx.load(path).metadata_props}
    assert metadata["ered_onnx.bundle.format_version"] == "1"
    assert metadata["ered_onnx.bundle.model_sha256"] == ered_onnx.Denoiser(model, "cpu").sha256
    settings = json.loads(metadata["ered_onnx.bundle.settings"])
    assert settings.items() >= {"scale": 2, "boundary": "open", "noise": 2, "channels": 3}.items()
    assert "kernel" not in settings
    first = path.read_bytes()
    assert run(*arguments).status == 0
    assert path.read_bytes() == first and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--task denoise --tone-curve srgb", "--tone-curve does not apply"),
        ("--task denoise --kernel disk:2", "--kernel does not apply"),
        ("--task denoise --noise some", "LEVEL|input|auto"),
        ("--task deblur --noise auto", "cannot estimate --noise"),
        ("--task deblur --tone-curve auto", "none, srgb or a gamma"),
        ("--task deblur --transform translation", "none, flip, rotation"),
        ("--task deblur --channels 4", "1 or 3"),
        ("--task deblur --scale 2", "--scale does not apply"),
        ("--task deblur --correlation input", "--correlation does not apply"),
        ("--task deblur --kernel bicubic", "neither a file nor"),
        ("--task deblur --model speckle-net", "only despeckles"),
        ("--task deblur --model missing.onnx", "cannot read the model"),
        ("--task sr --iterations 0", "--iterations must be"),
        ("--task despeckle", "--sar"),
        ("--task despeckle --sar db --channels 3", "must be 1 for despeckle"),
        ("--task despeckle --sar db --kernel disk:2", "--kernel does not apply"),
        ("--task despeckle --sar db --correlation some", "DOWN,ACROSS"),
    ],
)
def test_refused_settings(arguments, cause, run, tmp_path):
    assert run("bundle", "-o", tmp_path / "bundle.onnx", *arguments.split()).refused(cause)
    assert not list(tmp_path.iterdir())


def test_refused_models_and_outputs(run, toy, tmp_path):
    def attempt(model, output=tmp_path / "bundle.onnx"):
        return run("bundle", "-o", output, "--task", "deblur", "--model", model)

    assert attempt(toy(described=False)).refused("another tool exported it")
    assert attempt(toy(opset=12)).refused("its opset is 12")
    assert attempt(toy(), tmp_path / "toy.onnx").refused("never overwritten")
    assert attempt(toy(), tmp_path).refused("it is a folder")
    assert [path.name for path in tmp_path.iterdir()] == ["toy.onnx"]


def test_bundling_needs_no_pytorch_and_its_help_no_numpy(toy, tmp_path):
    script = (
        "import sys, ered_onnx._cli.bundle\n"
        "assert 'numpy' not in sys.modules\n"
        "sys.modules['torch'] = None\n"
        "ered_onnx.bundle(sys.argv[1], 'deblur', model=sys.argv[2])"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "bundle.onnx", toy()], check=True)

"""The CPU's graphs, their cache, external weights, and models from other tools."""

import pickle
from types import SimpleNamespace

import numpy as np
import onnx
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from onnx import TensorProto, helper, numpy_helper

from ered_onnx import Denoiser, ModelError, ModelHints, ModelInfo, degrade, psnr, restore
from ered_onnx._engine import prepare, processor, runtime, verdicts
from ered_onnx._engine.catalogue import shipped_models
from ered_onnx._engine.network import Network
from ered_onnx._engine.session import Session

FFDNET = shipped_models()["ffdnet-color"]


def feeds(shape, sigma=0.1):
    image = np.random.default_rng(0).random(shape, np.float32)
    return {"image": image, "sigma": np.full(shape[0], sigma, np.float32)}


@pytest.fixture(scope="module")
def graphs():
    rewritten = prepare.rewritten(FFDNET.read_bytes(), "")
    assert "Conv" not in {node.op_type for node in onnx.load_from_string(rewritten).graph.node}
    return Session(FFDNET), Session(rewritten)


@settings(max_examples=10)
@example(batch=1, height=96, width=108)  # whose blocks fill a batch exactly
@given(batch=st.integers(1, 2), height=st.integers(1, 90), width=st.integers(1, 90))
def test_winograd_is_the_convolution(graphs, batch, height, width):
    plain, winograd = (graph.run(feeds((batch, 3, height, width))) for graph in graphs)
    np.testing.assert_allclose(winograd, plain, atol=2e-5)


def test_a_graph_is_prepared_once_and_a_damaged_copy_is_not_run(monkeypatch):
    made = []
    monkeypatch.setattr(prepare, "rewritten", lambda *_: made.append(1) or b"fast")
    assert prepare.prepared(b"model", "once") == b"fast"
    kept = prepare.prepared(b"model", "once")
    assert kept.read_bytes() == b"fast" and len(made) == 1
    kept.write_bytes(kept.read_bytes()[:-1])
    assert prepare.prepared(b"model", "once") == b"fast" and len(made) == 2


@pytest.mark.parametrize(
    ("error", "seconds", "used"), [(0.5, 0.4, True), (9, 0.4, False), (0.5, 0.9, False)]
)
def test_int8_is_used_where_a_trial_finds_it_right_and_faster(
    monkeypatch, tmp_path, face, error, seconds, used
):
    clock, opened = [0.0], []

    def form(network, quantised, *_):
        def run(feeds):
            clock[0] += seconds if quantised else 1
            return feeds["image"] + quantised * error / 255

        opened.append(quantised)
        return SimpleNamespace(run=run, inherited=False)

    monkeypatch.setenv("ERED_ONNX_CACHE", str(tmp_path))
    monkeypatch.setattr(processor, "has_vnni", lambda: False)
    monkeypatch.setattr(verdicts, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    monkeypatch.setattr(Network, "_open", form)
    for _ in range(2):
        result = Denoiser("photo-net", "cpu")._network().denoise(face, 0.2, True)
        assert np.array_equal(result, face) != used
    assert opened == [False, True, used, used], "the second start repeated the trial"


@pytest.fixture
def int8(monkeypatch):
    """A denoiser that takes the int8 path on any processor."""
    usual = runtime._options

    def options(*arguments, **more):
        # Where it lacks VNNI, ONNX Runtime then takes slower sums that cannot saturate.
        chosen = usual(*arguments, **more)
        chosen.add_session_config_entry("session.x64quantprecision", "1")
        return chosen

    monkeypatch.setattr(runtime, "_options", options)
    monkeypatch.setattr(processor, "has_vnni", lambda: True)
    return Denoiser(device="cpu")


@pytest.mark.parametrize(
    ("name", "least"), [("ffdnet-color", 49), ("photo-net", 50), ("photo-net-large", 50)]
)
def test_int8_is_near_floating_point(int8, face, name, least):
    network = int8._network(name)
    noisy = face[1:, 3:] + np.random.default_rng(0).normal(0, 0.12, face[1:, 3:].shape)
    assert least < psnr(network.denoise(noisy, 0.12, True), network.denoise(noisy, 0.12)) < 70


def test_int8_costs_a_restoration_next_to_nothing(int8, face):
    problem = {"task": "deblur", "kernel": "line:9,30", "noise": 5}
    seen, full = degrade(face, **problem), Denoiser(device="cpu", precision="full")
    quantised, exact = (restore(seen, denoiser=d, reference=face, **problem) for d in (int8, full))
    assert abs(quantised.image - exact.image).max() > 1e-3, "no call was made in int8"
    assert quantised.psnr > exact.psnr - 0.06


@pytest.mark.parametrize(("noise", "in_int8"), [(15, False), (25, True)])
def test_denoising_takes_int8_where_it_costs_next_to_nothing(int8, face, noise, in_int8):
    seen, full = degrade(face, "denoise", noise=noise), Denoiser(device="cpu", precision="full")
    how = {"noise": noise, "reference": face}
    usual, exact = (restore(seen, "denoise", denoiser=d, **how) for d in (int8, full))
    assert np.array_equal(usual.image, exact.image) != in_int8
    assert usual.psnr > exact.psnr - 0.08


def test_bound_buffers_are_reused_without_mixing_results():
    plain, bound = Session(FFDNET), Session(FFDNET, bind=True)
    sizes = [8, 8, 10, 12, 14, 16, 18, 8]
    inputs = [feeds((1, 3, size, 6), 0.02 * turn) for turn, size in enumerate(sizes)]
    for given_inputs, result in zip(inputs, [bound.run(each) for each in inputs], strict=True):
        np.testing.assert_array_equal(result, plain.run(given_inputs))


def foreign(path, nodes, inputs, kind=TensorProto.FLOAT):
    """A graph without our metadata, from `inputs` to "y"."""
    dtype = helper.tensor_dtype_to_np_dtype(kind)
    constants = {"half": dtype.type(0.5), "from": [0], "to": [3], "on": [4], "axis": [1]}
    graph = helper.make_graph(
        [helper.make_node(op, reads.split(), [result]) for result, op, reads in nodes],
        "other",
        [helper.make_tensor_value_info(name, kind, shape) for name, shape in inputs.items()],
        [helper.make_tensor_value_info("y", kind, None)],
        [numpy_helper.from_array(np.array(value), name) for name, value in constants.items()],
    )
    onnx.save(
        helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)]), path
    )
    return path


HALVED = ("h", "Mul", "x half")
WITH_SIGMA = [HALVED, ("y", "Add", "h s")]
WITH_PLANE = [("x", "Slice", "z from to axis"), ("s", "Slice", "z to on axis"), *WITH_SIGMA]


@pytest.mark.parametrize(
    ("nodes", "inputs", "kind"),
    [
        (WITH_SIGMA, {"x": ["n", 3, "h", "w"], "s": [1]}, TensorProto.FLOAT),
        (WITH_SIGMA, {"s": [], "x": [1, 1, "h", "w"]}, TensorProto.FLOAT),
        (WITH_SIGMA, {"x": [1, "h", "w", 3], "s": [1, 1, 1, 1]}, TensorProto.FLOAT16),
        (WITH_SIGMA, {"x": [1, 3, 32, 48], "s": [1, 1, 32, 48]}, TensorProto.FLOAT),
        (WITH_PLANE, {"z": [1, 4, "h", "w"]}, TensorProto.FLOAT),
    ],
)
def test_another_tools_model_is_understood(tmp_path, face, nodes, inputs, kind):
    denoiser = Denoiser(foreign(tmp_path / "m.onnx", nodes, inputs, kind))
    np.testing.assert_allclose(denoiser(face[:71, :53], 0.1), face[:71, :53] / 2 + 0.1, atol=2e-3)


def test_a_model_without_sigma_asks_for_its_level(tmp_path, face):
    path = foreign(tmp_path / "m.onnx", [("y", "Mul", "x half")], {"x": [1, 3, "h", "w"]})
    with pytest.raises(ModelError, match="--model-noise"):
        Denoiser(path)
    denoiser = Denoiser(path, hints=ModelHints(noise=25, predicts_noise=True))
    np.testing.assert_allclose(denoiser(face, 25 / 255), face / 2, atol=1e-6)
    changes = [abs(denoiser(face, level / 255) - face).mean() for level in (0, 4, 8)]
    assert changes == pytest.approx([0, changes[2] / 2, changes[2]], rel=1e-3)


def with_external_weights(folder, gain, described):
    """A model that multiplies by `gain`, whose ONNX file is the same whatever that is."""
    weight = numpy_helper.from_array(gain * np.eye(3, dtype="f4")[:, :, None, None], "w")
    shapes = {"image": ["n", 3, "h", "w"], "sigma": ["n"], "denoised": ["n", 3, "h", "w"]}
    *inputs, output = (helper.make_tensor_value_info(n, 1, shape) for n, shape in shapes.items())
    node = helper.make_node("Conv", ["image", "w"], ["denoised"])
    graph = helper.make_graph([node], "gain", inputs, [output], [weight])
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])
    info = ModelInfo(architecture="gain", channels=3, sigma_min=0, sigma_max=50, receptive_field=1)
    helper.set_model_props(model, info.to_metadata() if described else {})
    (folder / "m.onnx.data").unlink(missing_ok=True)
    outside = {"save_as_external_data": True, "location": "m.onnx.data", "size_threshold": 0}
    onnx.save(model, folder / "m.onnx", **outside)
    return folder / "m.onnx"


@pytest.mark.parametrize("described", [True, False])
def test_external_weights_are_loaded_and_tell_models_apart(tmp_path, face, described):
    hashes = set()
    for gain in (0.5, 0.25):
        denoiser = Denoiser(with_external_weights(tmp_path, gain, described), "cpu")
        for copy in (denoiser, pickle.loads(pickle.dumps(denoiser))):
            np.testing.assert_allclose(copy(face, 0.1), gain * face, atol=1e-6)
        hashes.add(denoiser.sha256)
    assert len(hashes) == 1
    (tmp_path / "m.onnx.data").unlink()
    with pytest.raises(ModelError, match=r"m\.onnx\.data, which is missing"):
        Denoiser(tmp_path / "m.onnx", "cpu")


def test_a_prepared_graph_follows_external_weights(tmp_path, face):
    results = []
    for shift in (0, 0.25):
        model = onnx.load(FFDNET)
        last = [node for node in model.graph.node if node.op_type == "Conv"][-1].input[2]
        (bias,) = (tensor for tensor in model.graph.initializer if tensor.name == last)
        bias.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(bias) + shift, last))
        (tmp_path / "weights").unlink(missing_ok=True)
        outside = {"save_as_external_data": True, "location": "weights", "size_threshold": 64}
        onnx.save(model, tmp_path / "m.onnx", **outside)
        results.append(Denoiser(tmp_path / "m.onnx", "cpu")(face[:20, :20], 0.1))
    np.testing.assert_allclose(results[1], results[0] + 0.25, atol=1e-5)

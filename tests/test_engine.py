"""The CPU's graphs, their cache, devices, and models from other tools."""

import numpy as np
import onnx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from onnx import TensorProto, helper, numpy_helper

from ered_onnx import Denoiser, DeviceError, ModelError, ModelHints, psnr
from ered_onnx._engine import prepare, session
from ered_onnx._engine.catalogue import shipped_models
from ered_onnx._engine.session import Device, Session

FFDNET = shipped_models()["ffdnet-color"]
NO_GPU = session.missing_gpu(Device("cuda"))


def feeds(shape, sigma=0.1):
    image = np.random.default_rng(0).random(shape, np.float32)
    return {"image": image, "sigma": np.full(shape[0], sigma, np.float32)}


@pytest.fixture(scope="module")
def graphs():
    rewritten = prepare.rewritten(FFDNET.read_bytes(), "")
    assert "Conv" not in {node.op_type for node in onnx.load_from_string(rewritten).graph.node}
    return Session(FFDNET), Session(rewritten)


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


def test_without_vnni_every_call_is_in_floating_point(monkeypatch, face):
    monkeypatch.setattr(prepare, "has_vnni", lambda: False)
    network = Denoiser(device="cpu")._network()
    np.testing.assert_array_equal(network.denoise(face, 0.2, True), network.denoise(face, 0.2))


@pytest.mark.skipif(not prepare.has_vnni(), reason="the processor lacks AVX-512 VNNI")
def test_int8_is_near_floating_point(face):
    network = Denoiser(device="cpu")._network()
    noisy = face + np.random.default_rng(0).normal(0, 0.12, face.shape)
    assert 39 < psnr(network.denoise(noisy, 0.12, True), network.denoise(noisy, 0.12)) < 70


def test_bound_buffers_are_reused_without_mixing_results():
    plain, bound = Session(FFDNET), Session(FFDNET, bind=True)
    sizes = [8, 8, 10, 12, 14, 16, 18, 8]
    inputs = [feeds((1, 3, size, 6), 0.02 * turn) for turn, size in enumerate(sizes)]
    for given_inputs, result in zip(inputs, [bound.run(each) for each in inputs], strict=True):
        np.testing.assert_array_equal(result, plain.run(given_inputs))


@pytest.mark.skipif(not NO_GPU, reason="there is a GPU")
@pytest.mark.parametrize("device", ["cuda", "tensorrt"])
def test_a_silent_fall_back_to_the_cpu_is_an_error(monkeypatch, device):
    with pytest.raises(DeviceError, match=device):
        Denoiser(device=device)
    # With the driver's check passed, ONNX Runtime itself fails to start the provider.
    monkeypatch.setattr(session, "missing_gpu", lambda device: None)
    monkeypatch.setattr("ered_onnx._engine.denoiser.missing_gpu", lambda device: None)
    with pytest.raises(DeviceError, match=device):
        Denoiser(device=device)
    automatic = Denoiser()
    assert (automatic.device, automatic.provider) == ("cpu", "CPUExecutionProvider")
    assert "cuda" in automatic.fallback


@pytest.mark.skipif(bool(NO_GPU), reason=f"no GPU: {NO_GPU}")
@pytest.mark.parametrize("device", ["cuda", "tensorrt"])
def test_the_gpu_gives_the_cpus_result(face, device):
    try:
        on_gpu = Denoiser(device=device)
    except DeviceError as error:
        pytest.skip(str(error))
    for picture in (face, np.rot90(face), face[:33, :47, 0], face):
        np.testing.assert_allclose(
            on_gpu(picture, 0.1), Denoiser(device="cpu")(picture, 0.1), atol=2e-3
        )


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

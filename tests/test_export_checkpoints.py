"""The files that people bring to `ered-onnx export`, good and bad."""

import argparse
import collections
import enum
import pickle
import re
import sys
import types
from pathlib import Path

import numpy as np
import pytest

torch = pytest.importorskip("torch")

from export_references import drunet_weights, gs_weights, stack_weights, traced_once  # noqa: E402, F401
from safetensors.torch import save_file  # noqa: E402

from ered_onnx import Denoiser  # noqa: E402
from ered_onnx._engine.session import Session  # noqa: E402
from ered_onnx._solvers.schedule import Schedule  # noqa: E402
from ered_onnx.export._checkpoint import read_weights  # noqa: E402
from ered_onnx.export._recognise import recognise  # noqa: E402


def under(prefix, weights):
    return {prefix + key: tensor for key, tensor in weights.items()}


@pytest.fixture
def export(run, tmp_path, monkeypatch, traced_once):  # noqa: F811
    """Save `content` and export it, in a folder of its own."""
    monkeypatch.chdir(tmp_path)

    def invoke(content, *options):
        if isinstance(content, bytes):
            Path("net.pth").write_bytes(content)
        else:
            torch.save(content, "net.pth")
        outcome = run("export", "net.pth", *options)
        if outcome.status:
            assert [path.name for path in tmp_path.iterdir()] == ["net.pth"]
        return outcome

    return invoke


@pytest.mark.parametrize("zipped", [True, False])
@pytest.mark.parametrize("protocol", [2, 4])
def test_tensors_are_read_as_they_were_saved(zipped, protocol, tmp_path):
    base = torch.arange(24.0).reshape(2, 3, 4)
    tensors = collections.OrderedDict(
        whole=base,
        view=base[1, 1:, ::2].T,
        parameter=torch.nn.Parameter(base * 2),
        half=base.half(),
        brain=base.bfloat16(),
        count=torch.tensor(7),
        empty=torch.zeros(0),
    )
    path = tmp_path / "net.pth"
    torch.save(tensors, path, pickle_protocol=protocol, _use_new_zipfile_serialization=zipped)
    torch.testing.assert_close(read_weights(path), dict(tensors), rtol=0, atol=0)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda w: {"state_dict": w, "epoch": 3, "loss": torch.tensor(0.1)},
        lambda w: {"params": w},
        lambda w: {"params": {key: 0 * tensor for key, tensor in w.items()}, "params_ema": w},
        lambda w: under("module.", w),
        lambda w: {"model": under("_orig_mod.module.", w)},
        lambda w: {"state_dict": under("model.", w) | {"loss.weight": torch.ones(3)}},
    ],
)
@pytest.mark.parametrize("weights", [stack_weights(5, 4), drunet_weights(3)])
def test_wrappers_are_seen_through(wrap, weights, tmp_path):
    torch.save(wrap(weights), tmp_path / "net.pth")
    network, _ = recognise(read_weights(tmp_path / "net.pth"), "net", None)
    torch.testing.assert_close(dict(network.module.state_dict()), weights)


def test_safetensors_is_known_by_its_content(export, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "net.safetensors"
    save_file({key: tensor.half() for key, tensor in stack_weights(3, 3).items()}, path)
    assert "DnCNN, colour" in export(path.read_bytes()).out


@pytest.mark.parametrize("protocol", [2, 4])
def test_a_lightning_checkpoint_opens_without_its_classes(protocol, export, tmp_path, monkeypatch):
    absent = types.ModuleType("lightning_stand_in")
    for name, base in [("AttributeDict", dict), ("ModelCheckpoint", object), ("Items", list)]:
        setattr(absent, name, type(name, (base,), {"__module__": absent.__name__}))
    absent.Stage = enum.Enum("Stage", ["FIT"], module=absent.__name__)
    callback = absent.ModelCheckpoint()
    callback.folder = Path("logs")
    settings = absent.AttributeDict(rate=np.float64(0.1), grid=np.eye(2), stage=absent.Stage.FIT)
    settings.update(itself=settings, items=absent.Items([1, 2]), tags={"a"})
    content = {
        "state_dict": collections.OrderedDict(gs_weights(1), **{"psnr.total": torch.tensor(1)}),
        "hyper_parameters": settings,
        "arguments": argparse.Namespace(sigma=25),
        "callbacks": {absent.ModelCheckpoint: callback},
        "optimizer_states": [{"state": collections.defaultdict(dict, {0: torch.ones(2)})}],
    }
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, absent.__name__, absent)
        torch.save(content, "net.pth", pickle_protocol=protocol)
    outcome = export(Path("net.pth").read_bytes())
    assert "GS-DRUNet, grey" in outcome.out
    assert "activation: elu (assumed" in outcome.out
    assert (tmp_path / "net.onnx").exists()


def test_pickled_code_is_not_run(export, tmp_path):
    class Marker:
        def __reduce__(self):
            return exec, (f"open({str(tmp_path / 'ran')!r}, 'w').close()",)

    assert export(pickle.dumps(Marker())).refused("cannot read")
    assert export({"state_dict": stack_weights(1, 1), "extra": Marker()}).status == 0
    assert not (tmp_path / "ran").exists()


def test_what_the_file_cannot_tell_is_printed(export):
    assert "noise: 25 (assumed; --sigma" in export(stack_weights(1, 1)).out
    assert "noise: 15 (as given)" in export(stack_weights(1, 1), "--sigma", 15).out
    assert "noise: 0 to 55 (as given)" in export(stack_weights(1, 1), "--sigma", "0:55").out


def test_an_untrained_network_is_written_with_a_warning_that_it_keeps(export, run):
    outcome = export(stack_weights(1, 1))
    assert outcome.status == 0 and "warning" in outcome.err and "does not denoise" in outcome.err
    own, default = map(float, re.findall(r"([-+][\d.]+) dB", outcome.out.splitlines()[-1]))
    assert own < 0 and default > 8
    assert "does not denoise" in Denoiser("net.onnx", "cpu").info.warning


def test_a_dncnn_that_returns_the_image_is_found_out(export):
    weights = {
        "dncnn.0.weight": torch.ones(1, 1, 3, 3) / 9,
        "dncnn.2.weight": torch.zeros(1, 1, 3, 3),
    }
    weights["dncnn.2.weight"][0, 0, 1, 1] = 1
    assert "found by trial" in export(weights).out
    result = Denoiser("net.onnx", "cpu")(np.eye(5, dtype="f4"), 25 / 255)
    assert result[2, 2] == pytest.approx(1 / 3)
    assert "does not denoise" in export(weights, "--predicts-image").err


def test_one_of_several_networks_can_be_chosen(export):
    both = {"student": stack_weights(1, 1), "teacher": stack_weights(3, 3)}
    assert export(both, "--prefix", "pupil").refused("only under 'student', 'teacher'")
    assert "'student' of 'student', 'teacher' (assumed" in export(both).out
    assert "DnCNN, colour" in export(both, "--prefix", "teacher").out


def test_a_schedule_is_checked_and_stored(export, tmp_path_factory):
    file = tmp_path_factory.mktemp("fitted") / "schedule.json"
    assert export(stack_weights(1, 1), "--schedule", file).refused("No such file")
    file.write_text('{"format_version": 1}')
    assert export(stack_weights(1, 1), "--schedule", file).refused("damaged")
    text = Schedule({"deblur/draft": np.ones((2, 5, 8))}).to_json()
    file.write_text(text)
    assert export(stack_weights(1, 1), "--schedule", file).status == 0
    assert Session(Path("net.onnx")).metadata["ered_onnx.schedule"] == text


def without(key, weights):
    return {name: tensor for name, tensor in weights.items() if name != key}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({"fc.weight": torch.ones(2, 2)}, "GS-DRUNet, DRUNet, DnCNN, FFDNet"),
        (stack_weights(2, 1), "Supported"),
        (drunet_weights(2), "1 or 3 channels"),
        (without("m_up2.0.weight", drunet_weights(1)), "'m_up2.0.weight' is missing"),
        (without("m_tail.weight", drunet_weights(1)), "'m_tail.weight' is missing"),
        (drunet_weights(1) | {"m_head.bias": torch.ones(3)}, "no place for 'm_head.bias'"),
        (drunet_weights(1) | {"m_tail.weight": torch.tensor(1.0)}, "resembles DRUNet"),
        (under("student_grad.net.", drunet_weights(1)), "Supported"),
        (stack_weights(1, 1) | {"model.2.weight": torch.ones(6, 6, 5, 5)}, "has shape"),
        (stack_weights(1, 1) | {"model.2.bias": torch.full((6,), torch.nan)}, "NaN"),
        (torch.nn.Conv2d(1, 1, 3), "state_dict()"),
        (b"", "damaged"),
        (b"<html>Not found</html>", "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unusable_file_gets_one_line(content, cause, export):
    assert export(content).refused(cause)


@pytest.mark.parametrize("zipped", [True, False])
def test_a_truncated_file_is_refused(zipped, export):
    torch.save(stack_weights(1, 1), "net.pth", _use_new_zipfile_serialization=zipped)
    assert export(Path("net.pth").read_bytes()[:-3]).refused("damaged")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--activation", "elu"], "--activation does not apply to DnCNN"),
        (["--size-multiple", "8"], "--size-multiple does not apply to DnCNN"),
        (["--white", "0"], "positive"),
        (["--sigma", "loud"], "neither a level"),
        (["--sigma", "50:5"], "from low to high"),
        (["--sigma", "nan"], "positive"),
        (["-o", "net.pth"], "the checkpoint itself"),
        (["-o", "."], "folder"),
    ],
)
def test_an_unusable_option_gets_one_line(options, cause, export):
    assert export(stack_weights(1, 1), *options).refused(cause)


def test_a_missing_file_lists_the_published_names(run, tmp_path):
    assert run("export", tmp_path / "none.pth", "-o", tmp_path / "m.onnx").refused("drunet-color")


def test_weights_beyond_half_precision_are_refused(export):
    weights = stack_weights(1, 1) | {"model.2.bias": torch.full((6,), 1e6)}
    assert export(weights, "--precision", "fp16").refused("too large for half precision")


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("drunet_deepinv_color", 20),
        ("drunet_deepinv_color_finetune_22k", 20),
        ("drunet_deepinv_gray_finetune_26k", 20),
        ("drunet_color", 50),
    ],
)
def test_a_published_files_name_tells_the_noise_that_it_was_trained_for(name, most):
    weights = drunet_weights(3, blocks=1)
    assert recognise(weights, f"{name}.pth", None)[0].info.sigma_max == most
    assert recognise(weights, f"{name}.pth", None, sigma=(0, 30))[0].info.sigma_max == 30

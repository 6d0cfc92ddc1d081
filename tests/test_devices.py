"""Choosing and using devices. Where a GPU is needed, a stand-in plays it."""

import pickle
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnxruntime as ort
import pytest
from hypothesis import given
from hypothesis import strategies as st
from onnx import TensorProto, helper, save

from ered_onnx import Denoiser, DeviceError, InputError, ModelError, restore
from ered_onnx._cores import usable_cores
from ered_onnx._engine import needs, nvidia, runtime, session
from ered_onnx._engine.device import CPU, CUDA, PROVIDERS, TENSORRT, Device
from ered_onnx._engine.failures import DeviceMemoryError, reason

ROOT = Path(__file__).parents[1]
OURS, FOREIGN = (ROOT / "tests/released/1.0.0" / name for name in ("model.onnx", "foreign.onnx"))
NO_GPU = needs.missing(Device("cuda"))
needs_the_gpu_wheel_and_no_gpu = pytest.mark.skipif(
    CUDA not in runtime.built_providers() or not NO_GPU, reason="needs the GPU wheel, and no GPU"
)


def install_driver(monkeypatch, version=13000, capability=(8, 6), libraries=True):
    def answering(answer):
        def function(pointer, *arguments):
            pointer.contents.value = answer(*arguments)
            return 0

        return function

    driver = SimpleNamespace(
        cuInit=lambda flags: 0,
        cuDeviceGetCount=answering(lambda: 1),
        cuDeviceGet=answering(lambda index: index),
        cuDriverGetVersion=answering(lambda: version),
        cuDeviceGetAttribute=answering(lambda which, card: capability[which - 75]),
    )

    def library(name):
        found = libraries(name) if callable(libraries) else libraries
        return driver if found or name in ("libcuda.so.1", "nvcuda.dll") else None

    monkeypatch.setattr(nvidia, "_library", library)


@pytest.fixture
def gpu(monkeypatch):
    """Runs on the CPU, holds each call to its TensorRT profile, and fails when it is told to."""
    state = SimpleNamespace(opened=[], shapes=[], fault=lambda side: None)
    state.refusal, state.spoil, state.chains = lambda options: None, lambda result: result, []

    class StandIn(runtime.NativeSession):
        def __init__(self, model, options, providers, **more):
            super().__init__(model, options, [CPU], **more)
            self.provider, self.options = providers[0]
            if self.provider != CPU:
                if message := state.refusal(self.options):
                    raise RuntimeError(message)
                state.opened.append(self.options)
                state.chains.append([name for name, _ in providers])

        def get_providers(self):
            return [self.provider]

        def run(self, names, feeds):
            if self.provider != CPU and (message := state.fault(max(feeds["image"].shape))):
                raise RuntimeError(message)
            state.shapes += [feeds["image"].shape] if self.provider != CPU else []
            if "trt_profile_min_shapes" in self.options:
                least, most = (profile(self.options, end) for end in ("min", "max"))
                for name, array in feeds.items():
                    assert np.array_equal(
                        np.clip(array.shape, least[name], most[name]), array.shape
                    )
            results = super().run(names, feeds)
            return results if self.provider == CPU else list(map(state.spoil, results))

    def buffers(stand_in, *_):
        return SimpleNamespace(run=lambda feeds: stand_in.run(None, feeds)[0])

    runtime.shared_arena()  # its probe needs a real session
    install_driver(monkeypatch)
    monkeypatch.setattr(runtime, "built_providers", lambda: [CUDA, TENSORRT, CPU])
    monkeypatch.setattr(runtime, "preload_cuda", list)
    monkeypatch.setattr(ort, "cuda_version", "13.0", raising=False)
    monkeypatch.setattr(runtime, "NativeSession", StandIn)
    monkeypatch.setattr(runtime, "BoundBuffers", buffers)
    return state


def install_wheel(monkeypatch, kind, openvino=("CPU", "GPU")):
    """With `gpu`, a build that has only this kind's provider, on a machine with its hardware."""
    monkeypatch.setattr(runtime, "built_providers", lambda: [PROVIDERS[kind].name, CPU])
    monkeypatch.setattr(runtime, "openvino_devices", lambda: list(openvino))
    monkeypatch.setattr(needs, "_AMD_DRIVERS", (ROOT,))


def engines(gpu):
    """The options of the sessions for which TensorRT builds an engine as it opens them."""
    return [options for options in gpu.opened if "trt_profile_max_shapes" in options]


def profile(options, end):
    entries = (entry.split(":") for entry in options[f"trt_profile_{end}_shapes"].split(","))
    return {name: [int(side) for side in shape.split("x")] for name, shape in entries}


@pytest.mark.parametrize("model", [OURS, FOREIGN])
def test_a_gpu_that_opens_and_cannot_convolve_is_passed_over(gpu, face, model):
    assert (Denoiser(model).device, Denoiser(model).provider) == ("cuda:0", CUDA)
    gpu.fault = lambda side: "cuDNN is unavailable for CUDA Execution Provider: dlopen failed"
    with pytest.raises(DeviceError, match=r"cuda:0.*cuDNN is unavailable"):
        Denoiser(model, "cuda")
    automatic = Denoiser(model)
    assert (automatic.device, automatic.provider) == ("cpu", CPU) and "cuDNN" in automatic.fallback
    np.testing.assert_array_equal(automatic(face, 0.1), Denoiser(model, "cpu")(face, 0.1))


@pytest.mark.parametrize(
    ("device", "provider", "options"),
    [
        ("coreml", "CoreML", {"ModelFormat": "MLProgram"}),
        ("CoreML,ModelFormat=NeuralNetwork", "CoreML", {"ModelFormat": "NeuralNetwork"}),
        ("directml:1", "Dml", {"device_id": "1"}),
        ("migraphx:2,migraphx_fp16_enable=1", "MIGraphX", {"migraphx_fp16_enable": "1"}),
        ("openvino", "OpenVINO", {"device_type": "GPU.0", "num_of_threads": "1"}),
        ("openvino,device_type=AUTO:GPU,CPU", "OpenVINO", {"device_type": "AUTO:GPU,CPU"}),
        ("cuda,gpu_mem_limit=1024,use_tf32=0", "CUDA", {"gpu_mem_limit": "1024", "use_tf32": "0"}),
    ],
)
def test_a_provider_gets_its_options_in_every_process(gpu, monkeypatch, device, provider, options):
    install_wheel(monkeypatch, Device.parse(device).kind)
    denoiser = Denoiser(OURS, device, threads=1)
    assert pickle.loads(pickle.dumps(denoiser)).device == denoiser.device
    assert gpu.chains == [[f"{provider}ExecutionProvider", CPU]] * 2
    assert all(options.items() <= opened.items() for opened in gpu.opened)


def test_tensorrts_options_are_its_own_and_have_their_own_engines(gpu, face):
    for device in ("tensorrt", "tensorrt,trt_fp16_enable=1"):
        Denoiser(OURS, device)(face, 0.1)
    plain, half = engines(gpu)
    assert gpu.chains[-1] == [TENSORRT, CUDA, CPU] and half["trt_fp16_enable"] == "1"
    assert plain["trt_engine_cache_path"] != half["trt_engine_cache_path"]


def test_compiled_graphs_are_kept_apart_for_each_model(gpu, monkeypatch):
    install_wheel(monkeypatch, "migraphx")
    for model in (OURS, FOREIGN, OURS):
        Denoiser(model, "migraphx")
    first, other, again = (Path(options["migraphx_model_cache_dir"]) for options in gpu.opened)
    assert first == again != other and first.is_dir()


@given(st.text("cudaopenvino:,=1 \n²", max_size=12), st.sampled_from(["", "cuda", "openvino:1,a="]))
def test_a_devices_name_is_refused_or_read_back_as_it_is_printed(end, start):
    try:
        device = Device.parse(start + end)
    except InputError:
        return
    assert Device.parse(str(device)) == device


@pytest.mark.parametrize(
    ("device", "said"),
    [
        ("rocm", r"migraphx\[:N\], directml\[:N\], coreml, openvino"),
        ("coreml:1", "unknown device"),
        ("cuda:", "unknown device"),
        ("openvino,CPU", "OPTION=VALUE"),
        ("auto,device_type=CPU", "takes no options"),
        ("cuda,device_id=1", "cuda:N"),
        ("openvino,device_type=", "has no value"),
    ],
)
def test_a_bad_name_is_refused(device, said):
    with pytest.raises(InputError, match=said):
        Denoiser(device=device)


@pytest.mark.parametrize(
    ("found", "device", "said"),
    [
        (["CPU", "GPU.0", "GPU.1"], "openvino:1", None),
        (["CPU", "GPU.0", "GPU.1"], "openvino,device_type=GPU", None),
        (["CPU", "GPU"], "openvino:1", "no GPU.1, only CPU and GPU"),
        (["CPU", "NPU"], "openvino", "use openvino,device_type=NPU"),
        ([], "openvino", "does not load"),
    ],
)
def test_openvino_is_asked_for_its_hardware_first(monkeypatch, found, device, said):
    install_wheel(monkeypatch, "openvino", found)
    missing = needs.missing(Device.parse(device))
    assert said in missing if said else missing is None


def spoil_a_corner(result):
    result[..., -1, -1] += 0.01
    return result


@pytest.mark.parametrize("kind", sorted(PROVIDERS.keys() - {"cpu"}))
@pytest.mark.parametrize(
    ("model", "spoil"),
    [(OURS, spoil_a_corner), (FOREIGN, lambda x: x * np.nan), (OURS, lambda x: x[..., :-1])],
)
def test_a_device_that_computes_wrongly_is_never_used(gpu, monkeypatch, face, kind, model, spoil):
    install_wheel(monkeypatch, kind)
    gpu.spoil = spoil
    with pytest.raises(DeviceError, match=f"{kind}.*wrong results"):
        Denoiser(model, kind)(face, 0.1)
    assert gpu.shapes and all(shape[2:] != face.shape[:2] for shape in gpu.shapes)


def test_rounding_passes_the_trial_and_a_fault_fails_the_doctor(gpu, run):
    gpu.spoil = lambda result: result.astype(np.float16)
    assert Denoiser(OURS).provider == Denoiser("speckle-net").provider == CUDA
    gpu.spoil = spoil_a_corner
    assert "wrong results" in Denoiser("speckle-net").fallback
    outcome = run("doctor", "--model", OURS)
    assert outcome.status == 1 and "cuda: it gives wrong results" in outcome.out


def test_a_device_takes_one_call_at_a_time_from_all_its_sessions(gpu, monkeypatch, face):
    install_wheel(monkeypatch, "directml")
    denoisers, meeting = [Denoiser(OURS, "directml") for _ in range(2)], threading.Barrier(2)

    def wait_for_the_other(result):
        with pytest.raises(threading.BrokenBarrierError):
            meeting.wait(0.5)
        return result

    gpu.spoil = wait_for_the_other
    with ThreadPoolExecutor(2) as pool:
        assert len(list(pool.map(lambda denoiser: denoiser(face, 0.1), denoisers))) == 2


@pytest.mark.parametrize(
    ("system", "wheels", "absent"),
    [
        ("linux", ["gpu[cuda,cudnn]", "migraphx", "openvino"], "directml"),
        ("win32", ["gpu[cuda,cudnn]", "directml", "openvino"], "coreml"),
    ],
)
def test_the_doctor_names_the_wheels_of_this_system(monkeypatch, run, system, wheels, absent):
    monkeypatch.setattr(runtime, "built_providers", lambda: [CPU])
    monkeypatch.setattr(runtime, "wheel", lambda: "onnxruntime")
    for module in ("ered_onnx._cli.doctor", "ered_onnx._engine.needs"):
        monkeypatch.setattr(f"{module}.sys", SimpleNamespace(platform=system))
    outcome = run("doctor", "--model", OURS)
    assert outcome.status == 0 and absent not in outcome.out
    for wheel in wheels:
        assert f'uninstall onnxruntime, then pip install "onnxruntime-{wheel}"' in outcome.out
    assert "exists only on" in run("doctor", "--model", OURS, "--device", absent).out


@pytest.mark.parametrize(
    ("wheel", "driver", "capability", "said"),
    [
        ("13.0", 12040, (8, 6), r'for CUDA 12\.4.*580 or later, or pip install ".*<1\.27"'),
        ("13.0", 13000, (7, 0), r'capability 7\.0.*Turing.*<1\.27" "nvidia-cudnn-cu12<9\.11"'),
        ("12.8", 11080, (8, 6), "525 or later$"),
        ("12.8", 12000, (6, 1), None),
        ("13.0", 13020, (7, 5), None),
        ("", 11080, (5, 0), None),
    ],
)
def test_an_old_driver_or_card_is_told_what_suits_it(
    gpu, monkeypatch, wheel, driver, capability, said
):
    install_driver(monkeypatch, driver, capability)
    monkeypatch.setattr(ort, "cuda_version", wheel)
    fallback = Denoiser(OURS).fallback
    assert re.search(said, fallback) if said else fallback is None


def test_a_missing_library_is_named_before_the_provider_is_tried(gpu, monkeypatch):
    install_driver(monkeypatch, libraries=lambda name: "cudnn" not in name)
    assert re.search("cudnn.* is missing.*'cuda' extra", Denoiser(OURS).fallback)
    install_driver(monkeypatch, libraries=lambda name: "nvinfer" not in name)
    with pytest.raises(DeviceError, match=r"nvinfer.* is missing.*tensorrt-cu13-libs==10\.\*"):
        Denoiser(OURS, "tensorrt")
    assert not gpu.opened


def test_tensorrt_is_found_where_pip_puts_it(gpu, monkeypatch, tmp_path):
    (tmp_path / "tensorrt_libs").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    install_driver(monkeypatch, libraries=lambda name: "cudnn" in name or str(tmp_path) in name)
    assert Denoiser(OURS, "tensorrt").provider == TENSORRT


def test_the_doctor_states_what_the_wheel_needs(gpu, run):
    said = run("doctor", "--model", OURS).out
    assert "CUDA 13 (driver 580 or later, Turing or newer), cuDNN 9" in said
    assert "TensorRT 10" in said and "tensorrt: works" in said


@needs_the_gpu_wheel_and_no_gpu
@pytest.mark.parametrize("device", ["cuda", "tensorrt"])
def test_the_real_wheel_fails_in_silence_without_its_libraries(monkeypatch, capfd, device):
    install_driver(monkeypatch, libraries=False)
    runtime.preload_cuda.cache_clear()
    with pytest.raises(DeviceError, match="is missing"):
        Denoiser(OURS, device)
    assert Denoiser(OURS).provider == CPU
    assert capfd.readouterr() == ("", "")


@needs_the_gpu_wheel_and_no_gpu
@pytest.mark.parametrize("device", ["cuda", "tensorrt"])
def test_a_provider_that_does_not_start_is_an_error_with_no_banner(monkeypatch, capfd, device):
    install_driver(monkeypatch)
    real = ort.InferenceSession.__init__
    # As in 1.22, which takes the keyword and ignores it.
    monkeypatch.setattr(ort.InferenceSession, "__init__", lambda *given, **_: real(*given))
    with pytest.raises(DeviceError, match=device):
        Denoiser(OURS, device)
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize(
    "source",
    [
        "/src/cuda_call.cc:122 std::conditional_t<THRW, void, common::Status> onnxruntime::"
        "CudaCall(ERRTYPE, const char*, int) [with ERRTYPE = cudaError; bool THRW = true] ",
        r"D:\a\1\s\onnxruntime\cuda_call.cc:121 onnxruntime::CudaCall ",
    ],
)
def test_a_message_keeps_its_cause_and_whole_words(source):
    cause = "CUDA failure 35: CUDA driver version is insufficient"
    place = " ; GPU=-1 ; hostname=h ; file=provider.cc ; line=336 ; expr=cudaSetDevice(id); "
    assert reason(RuntimeError(2 * source + cause + place)) == cause
    assert reason(RuntimeError("convolution " * 50)).endswith(" convolution ...")


@pytest.mark.parametrize("model", [OURS, FOREIGN])
def test_an_engine_is_sized_from_the_image_and_cached_by_size(gpu, photo, model):
    denoiser, on_cpu = Denoiser(model, "tensorrt"), Denoiser(model, "cpu")
    for image in (photo[:1, :1], photo[:300, :40], photo[:40, :500], photo[:90, :90, 0]):
        np.testing.assert_allclose(denoiser(image, 0.1), on_cpu(image, 0.1), atol=1e-5)
    assert [profile(each, "max")["image"] for each in engines(gpu)] == [
        [1, 3, side, side] for side in (256, 512)
    ]
    small, large = (Path(each["trt_engine_cache_path"]) for each in engines(gpu))
    assert small != large and large.is_dir() and denoiser.sha256[:24] in str(large)


def test_a_graph_that_tensorrt_takes_in_parts_runs_without_profiles(gpu, photo):
    message = (
        "[ONNXRuntimeError] : 11 : EP_FAIL : User needs to provide all the dynamic shape inputs "
        "with associated profiles if they want to explicitly set profiles through provider options."
    )
    gpu.refusal = lambda options: "trt_profile_max_shapes" in options and message
    denoiser, on_cpu = Denoiser(OURS, "tensorrt"), Denoiser(OURS, "cpu")
    for image in (photo[:20, :20], photo[:300, :40]):
        np.testing.assert_allclose(denoiser(image, 0.1), on_cpu(image, 0.1), atol=1e-5)
    assert gpu.shapes[-1] == (1, 3, 300, 40) and gpu.opened[-1]["trt_engine_cache_enable"]
    gpu.refusal = lambda options: "trt_profile_max_shapes" in options and "another fault"
    with pytest.raises(DeviceError, match="another fault"):
        Denoiser(OURS, "tensorrt")(photo[:20, :20], 0.1)


def test_the_radar_model_has_a_profile_for_each_input(gpu):
    Denoiser("speckle-net", "tensorrt")._network().despeckle(np.zeros((8, 8)), 1, (0, 0))
    assert profile(engines(gpu)[0], "max")["correlation"] == [1, 2]


def test_a_first_deblurring_builds_one_engine(gpu, photo):
    denoiser = Denoiser(device="tensorrt")
    assert not gpu.shapes, "a call without a profile builds an engine too"
    restore(photo[:24, :300], "deblur", kernel="disk:2", noise=5, denoiser=denoiser)
    assert len(engines(gpu)) == 1


@pytest.mark.parametrize(
    ("task", "how"), [("deblur", {"kernel": "line:7,20"}), ("sr", {}), ("denoise", {})]
)
def test_all_the_calls_of_a_job_have_one_shape(gpu, photo, task, how):
    denoiser = Denoiser(OURS, "cuda")
    gpu.shapes.clear()
    result = restore(photo[:211, :333], task, noise=5, tile=90, denoiser=denoiser, **how)
    assert result.tiles >= 6 and len(gpu.shapes) == result.calls
    assert len(set(gpu.shapes)) == 1


@pytest.mark.parametrize(("precision", "tf32"), [("auto", "1"), ("full", "0")])
def test_full_precision_turns_tf32_off(gpu, precision, tf32):
    Denoiser(OURS, "cuda", precision=precision)
    assert [options["use_tf32"] for options in gpu.opened] == [tf32]


def test_a_gpu_from_before_a_fork_is_refused_with_the_remedy(gpu, monkeypatch, face):
    denoiser = Denoiser(OURS, "cuda")
    monkeypatch.setattr(session, "os", SimpleNamespace(getpid=lambda: -1))
    with pytest.raises(DeviceError, match="after the fork"):
        denoiser(face, 0.1)


@pytest.mark.parametrize(
    ("device", "message"),
    [
        ("cuda", "Failed to allocate memory for requested buffer of size 1073741824"),
        ("cuda", "CUDA failure 2: out of memory ; GPU=0"),
        ("cuda", "CUDNN failure 4002: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED"),
        ("tensorrt", "TensorRT EP failed to create context."),
    ],
)
def test_a_full_gpu_names_the_tile_and_smaller_tiles_then_work(gpu, photo, device, message):
    how = {"noise": 5, "denoiser": Denoiser(OURS, device)}
    gpu.fault = lambda side: side > 200 and message
    with pytest.raises(DeviceError, match=f"{device}:0: .*memory.*--tile") as raised:
        restore(photo[:300, :300], "denoise", **how)
    assert str(pickle.loads(pickle.dumps(raised.value))) == str(raised.value)
    assert restore(photo[:300, :300], "denoise", tile=150, **how).tiles > 1
    assert device == "cuda" or profile(gpu.opened[-1], "max")["image"][-1] == 256
    gpu.fault = lambda side: message
    assert "memory" in Denoiser(OURS).fallback and "--tile" not in Denoiser(OURS).fallback


def test_a_real_lack_of_memory_is_told_from_a_broken_model(tmp_path):
    ports = [helper.make_tensor_value_info("shape", TensorProto.INT64, [1])]
    output = helper.make_tensor_value_info("y", TensorProto.FLOAT, ["n"])
    node = helper.make_node("ConstantOfShape", ["shape"], ["y"])
    graph = helper.make_graph([node], "zeros", ports, [output])
    opset = [helper.make_opsetid("", 17)]
    save(helper.make_model(graph, ir_version=8, opset_imports=opset), tmp_path / "m.onnx")
    zeros = session.Session(tmp_path / "m.onnx")
    with pytest.raises(DeviceMemoryError, match="cpu: out of memory"):
        zeros.run({"shape": np.array([2**50])})  # more than an address space holds
    with pytest.raises(ModelError):
        zeros.run({"shape": np.array([-1])})
    assert zeros.run({"shape": np.array([3])}).shape == (3,)


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 16),
        ("0::/", {"cpu.max": "9900000 100000"}, 16),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/a/b", {"a/cpu.max": "250000 100000", "a/b/cpu.max": "800000 100000"}, 3),
        ("4:cpu,cpuacct:/docker/f", {"cpu/cpu.cfs_quota_us": 400, "cpu/cpu.cfs_period_us": 100}, 4),
        ("4:cpu:/\n0::/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100}, 16),
        ("nonsense", {}, 16),
    ],
)
def test_a_containers_quota_bounds_the_cores(monkeypatch, tmp_path, groups, files, expected):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(16), raising=False)
    contents = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (contents | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert usable_cores(tmp_path) == expected


def test_the_thread_pool_has_the_size_of_the_quota(monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 16)
    monkeypatch.setattr(runtime, "usable_cores", lambda: 2)
    options = (runtime._options(given, True, True) for given in (None, 5))
    assert [each.intra_op_num_threads for each in options] == [2, 5]


def test_the_documented_workers_have_their_machines_memory(monkeypatch):
    from distributed import system, worker_memory
    from distributed.cli.dask_worker import main

    monkeypatch.setattr(system, "MEMORY_LIMIT", 16 << 30)
    commands = re.findall(r"dask worker (tcp.*)", (ROOT / "docs/devices.md").read_text("utf-8"))
    assert commands
    for command in commands:
        given = main.make_context("worker", command.split()).params
        limit = worker_memory.parse_memory_limit(
            given["memory_limit"], given["nthreads"], total_cores=16, logger=None
        )
        assert limit >= 8 << 30


@pytest.mark.skipif(bool(NO_GPU), reason=f"no GPU: {NO_GPU}")
@pytest.mark.parametrize("device", ["cuda", "tensorrt"])
def test_the_gpu_gives_the_cpus_result(face, device):
    if missing := nvidia.missing_library(Device(device)):
        pytest.skip(missing)
    on_gpu, on_cpu = Denoiser(device=device), Denoiser(device="cpu")
    for image in (face, np.rot90(face), face[:33, :47, 0], face):
        np.testing.assert_allclose(on_gpu(image, 0.1), on_cpu(image, 0.1), atol=2e-3)

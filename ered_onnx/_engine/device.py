"""The devices, and the execution providers that serve them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from ered_onnx.errors import InputError

CPU, CUDA, TENSORRT = "CPUExecutionProvider", "CUDAExecutionProvider", "TensorrtExecutionProvider"


@dataclass(frozen=True, kw_only=True)
class Provider:
    """How to get and to start one of ONNX Runtime's execution providers."""

    name: str
    #: What to install, the values of `sys.platform` that it exists for, and what else it needs.
    wheel: str = "onnxruntime"
    systems: tuple[str, ...] = ("linux", "win32")
    needs: str = ""
    #: Its options. In their values, `{index}` stands for the device's number.
    options: Mapping[str, str] = field(default_factory=dict)
    #: What it calls the options for TF32, for its threads, and for a folder of compiled graphs.
    tf32_option: str = ""
    threads_option: str = ""
    cache_option: str = ""
    #: The kind of device that takes the nodes that it cannot run.
    then: str = "cpu"
    #: What ONNX Runtime calls its memory, if arrays can stay there from call to call.
    memory: str = ""
    #: "auto" takes it if it "works", only if it is "quicker" than the CPU too, or "never".
    automatic: str = "quicker"

    @property
    def numbered(self) -> bool:
        """Whether a machine can have several."""
        return any("{index}" in value for value in self.options.values())


_NUMBERED = {"device_id": "{index}"}
_NVIDIA_WHEEL = "onnxruntime-gpu[cuda,cudnn]"

#: By the kind of device, in the order that "auto" prefers them.
PROVIDERS = {
    "cpu": Provider(name=CPU, then="", automatic="never"),
    "cuda": Provider(
        name=CUDA,
        wheel=_NVIDIA_WHEEL,
        # The default search takes seconds for each new shape, and DEFAULT picks slow algorithms.
        options=_NUMBERED | {"cudnn_conv_algo_search": "HEURISTIC"},
        tf32_option="use_tf32",
        memory="cuda",
        automatic="works",
    ),
    "tensorrt": Provider(
        name=TENSORRT,
        wheel=_NVIDIA_WHEEL,
        options=_NUMBERED,
        then="cuda",
        memory="cuda",
        automatic="never",  # an engine takes minutes to build
    ),
    "migraphx": Provider(
        name="MIGraphXExecutionProvider",
        wheel="onnxruntime-migraphx",
        systems=("linux",),
        needs="an AMD GPU, and the release of ROCm and MIGraphX that the wheel was built for",
        options=_NUMBERED,
        cache_option="migraphx_model_cache_dir",
    ),
    "directml": Provider(
        name="DmlExecutionProvider",
        wheel="onnxruntime-directml",
        systems=("win32",),
        needs="a GPU with DirectX 12",
        options=_NUMBERED,
    ),
    "coreml": Provider(
        name="CoreMLExecutionProvider",
        systems=("darwin",),
        needs="macOS 12 or later",
        # The older format, which is the default, may compute in half precision unasked.
        options={"ModelFormat": "MLProgram"},
    ),
    "openvino": Provider(
        name="OpenVINOExecutionProvider",
        wheel="onnxruntime-openvino",
        needs="the driver of an Intel GPU, or device_type=CPU",
        # ACCURACY keeps the model's own precision, where a GPU's default is half.
        options={"device_type": "GPU.{index}", "precision": "ACCURACY"},
        threads_option="num_of_threads",
        cache_option="cache_dir",
    ),
}
#: Every way to name a device, for messages.
NAMES = ", ".join(["auto", *(kind + "[:N]" * row.numbered for kind, row in PROVIDERS.items())])


@dataclass(frozen=True)
class Device:
    """A device as its user names it: `KIND[:N][,OPTION=VALUE]...`."""

    kind: str  # "auto", or a key of PROVIDERS
    index: int = 0
    #: The user's options for its provider, which take the place of ours.
    options: tuple[tuple[str, str], ...] = ()

    @classmethod
    def parse(cls, text: str) -> "Device":
        # A value may hold commas, as in device_type=AUTO:GPU,CPU.
        name, *given = re.split(r",\s*(?=\w+=)", str(text))
        kind, colon, index = name.lower().partition(":")
        numbered = kind in PROVIDERS and PROVIDERS[kind].numbered
        if kind not in ("auto", *PROVIDERS) or (
            colon and not (numbered and re.fullmatch("[0-9]{1,4}", index))
        ):
            raise InputError(
                f"unknown device '{text}': use {NAMES}, and then any ,OPTION=VALUE of its provider"
            )
        options = dict(option.split("=", 1) for option in given)
        if options and kind in ("auto", "cpu"):
            raise InputError(f"the device {kind} takes no options, and was given '{given[0]}'")
        if numbered and "device_id" in options:
            raise InputError(f"choose a GPU with {kind}:N, and not with device_id")
        if empty := [option for option, value in options.items() if not value]:
            raise InputError(f"the device's option {empty[0]} has no value")
        return cls(kind, int(index or 0), tuple(sorted(options.items())))

    @property
    def provider(self) -> Provider:
        return PROVIDERS[self.kind]

    def provider_options(self, tf32: bool = False, threads: int = 0) -> dict[str, str]:
        """The options that start its provider: ours, with the user's over them."""
        row = self.provider
        options = {name: value.format(index=self.index) for name, value in row.options.items()}
        named = {row.tf32_option: str(int(tf32)), row.threads_option: str(threads)}
        return options | {name: named[name] for name in named if name} | dict(self.options)

    def __str__(self) -> str:
        numbered = self.kind != "auto" and self.provider.numbered
        name = f"{self.kind}:{self.index}" if numbered else self.kind
        return ",".join([name, *map("=".join, self.options)])

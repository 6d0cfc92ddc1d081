"""Each task's graph, from its inputs to its result."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import numpy as np

from ered_onnx._bundle.arrays import GraphArrays
from ered_onnx._bundle.camera import CameraDeconvolution
from ered_onnx._bundle.fast import TransformDraws, fast_loop
from ered_onnx._bundle.inlined import InlinedGraph, InlinedModel
from ered_onnx._bundle.noise import EstimatedNoise
from ered_onnx._bundle.radar import RadarScene
from ered_onnx._bundle.reduction import estimate_reduction
from ered_onnx._engine.graph import Graph, Value
from ered_onnx._physics import tone
from ered_onnx._physics.blur.deconvolution import Convolution, Deconvolution
from ered_onnx._physics.speckle import LOG_GAIN, SpeckleData, in_logs, log_deviation
from ered_onnx._records.settings import Settings
from ered_onnx._solvers import schedule
from ered_onnx._solvers.polish import polish
from ered_onnx._solvers.safeguards import safely
from ered_onnx._types import Array

OBSERVATION, RESTORED = "observation", "restored"
ESTIMATED_NOISE, ESTIMATED_KERNEL = "estimated_noise", "estimated_kernel"
_KERNEL = ("kernel_height", "kernel_width")
_BRIGHTEST_MEAN = 2


def _input_or_constant(graph: Graph, name: str, fixed: Any, shape: Sequence[int | str]) -> Value:
    return graph.input(name, shape) if fixed is None else graph.constant(fixed)


def _schedule(settings: Settings, network: InlinedModel, steps: int | None) -> Array:
    tables = schedule.load(network.info.schedule)
    return tables.table(settings.task, str(settings.quality), steps)


def _normalised(xp: GraphArrays, kernel: Value) -> Value:
    """The kernel with sum 1, odd sides and no border of zeros. Its centre stays at `size // 2`."""
    usable = kernel.sum().map("Abs") > 1e-6 * kernel.map("Abs").sum()
    kernel = kernel.checked(usable, "the kernel must be finite, and must not sum to zero")
    kernel = (kernel / kernel.sum()).pad([0, 0], [1 - side % 2 for side in kernel.sides()])
    for _ in range(2):
        used = (kernel.map("Abs").sum(1) > 1e-9).cast()
        border = (used + xp.flip(used, 0) > 0).cast().map("ArgMax", dtype=np.int64, keepdims=0)
        kernel = kernel[border : kernel.shape[0] - border].transpose(1, 0)
    return kernel


def _observed(graph: Graph, channels: int, needs_white: bool) -> Value:
    """The image input, as C×H×W planes. Estimates and tone curves need its white to be at 1."""
    planes = graph.input(OBSERVATION, ["height", "width", channels]).transpose(2, 0, 1)
    planes = planes.checked(planes.finite(), "the observation holds NaN or infinity")
    if not needs_white:
        return planes
    plausible = planes.map("ReduceMean", keepdims=0) < _BRIGHTEST_MEAN
    return planes.checked(plausible, "the observation must have white at 1, not at 255")


def _noise(graph: Graph, fixed: float | None) -> Value:
    """The given noise level, on the scale where white is 1."""
    noise = _input_or_constant(graph, "noise", fixed, [1])
    noise = noise.checked((noise >= 0) & noise.finite(), "noise must be a number from 0 up")
    return noise.reshape() / 255


def _denoiser(
    xp: GraphArrays, network: InlinedModel, channels: int, guarded: bool
) -> Callable[[Value, Value], Value]:
    denoise = partial(network.denoise, channels=channels)
    return partial(safely, xp, denoise) if guarded else denoise


def denoising_graph(
    settings: Settings, network: InlinedModel, channels: int, guarded: bool, estimated: bool
) -> Graph:
    """A noise level that is None becomes an input, unless it is to be `estimated`."""
    graph, count = Graph(settings.task), settings.iterations or 1
    xp, observed = GraphArrays(graph), _observed(graph, channels, needs_white=True)
    draws = TransformDraws(str(settings.transform), settings.seed, count)
    once = _denoiser(xp, network, channels, guarded)

    def denoise(planes: Value, sigma: Value) -> Value:
        sigma = sigma.at_least(1e-6)  # the denoiser's steps divide by it
        return draws.mean(lambda x, _: once(x, sigma), planes, count)

    noise = EstimatedNoise(xp, observed, channels) if estimated else None
    restored = noise.removed(denoise) if noise else denoise(observed, _noise(graph, settings.noise))
    graph.output(RESTORED, restored.transpose(1, 2, 0), ["height", "width", channels])
    if noise:
        graph.output(ESTIMATED_NOISE, 255 * noise.level.reshape(1), [1])
    return graph


def blur_graph(
    settings: Settings,
    network: InlinedModel,
    channels: int,
    guarded: bool,
    kernel: Array | None,
    estimator: InlinedGraph | None,
    estimated: Collection[str],
) -> Graph:
    """Build the graph that deblurs or upscales.

    A kernel or a noise level that is None becomes an input, unless it is among the `estimated`,
    which the `estimator` then finds.
    """
    assert settings.iterations
    graph, scale = Graph(settings.task), settings.scale or 1
    xp, curve = GraphArrays(graph), tone.named(settings.tone_curve or "none")
    observed = _observed(graph, channels, needs_white=bool(estimated) or not curve.linear)
    if estimator:
        found, level = estimate_reduction(estimator, observed, scale)
    if kernel is None:
        plane = found if "kernel" in estimated else _normalised(xp, graph.input("kernel", _KERNEL))
        taps, colours = plane.reshape(1, *plane.sides()), 1
    else:
        planes = np.moveaxis(np.atleast_3d(kernel), 2, 0)
        taps, colours = graph.constant(planes), len(planes)
    noise = level if "noise" in estimated else _noise(graph, settings.noise)
    noise = noise.at_least(schedule.LEAST_NOISE)

    table = graph.constant(_schedule(settings, network, settings.iterations))
    features = schedule.features(xp, noise, taps.sum(0) / colours, scale)
    blur = Convolution(xp, taps, observed.sides(), scale, settings.boundary == "periodic")
    denoise = _denoiser(xp, network, channels, guarded)
    solve = partial(
        fast_loop,
        transforms=TransformDraws(str(settings.transform), settings.seed, settings.iterations),
        stage_at=lambda index: schedule.stage(xp, table[index], features, noise),
        count=settings.iterations,
    )
    if curve.linear:
        restored = solve(Deconvolution(blur, observed, opponent=channels > colours), denoise)
    else:
        camera = CameraDeconvolution(xp, blur, observed, curve, noise)

        def dimmed(x: Value, sigma: Value) -> Value:
            return denoise(x / camera.headroom, sigma / camera.headroom) * camera.headroom

        restored = solve(camera, dimmed, warm_start=camera.warm_start).at_most(camera.ceiling)
    sides = ["height", "width"] if scale == 1 else ["restored_height", "restored_width"]
    graph.output(RESTORED, blur.frame(restored).transpose(1, 2, 0), [*sides, channels])
    if "noise" in estimated:
        graph.output(ESTIMATED_NOISE, 255 * noise.reshape(1), [1])
    if "kernel" in estimated:
        graph.output(ESTIMATED_KERNEL, found, _KERNEL)
    return graph


def radar_graph(
    settings: Settings, network: InlinedModel, calls: tuple[int, int], polisher: InlinedModel | None
) -> Graph:
    """Build the graph that despeckles.

    It takes `calls` steps for (white, correlated) speckle. `polisher` refines the white.
    """
    graph, shape = Graph(settings.task), ["height", "width"]
    xp = GraphArrays(graph)
    scene = RadarScene(graph.input(OBSERVATION, shape), str(settings.sar))
    looks = _input_or_constant(graph, "looks", settings.looks, [1])
    looks = looks.checked((looks > 0) & looks.finite(), "looks must be a number above 0").reshape()
    correlation = _input_or_constant(graph, "correlation", settings.correlation, [2])
    usable = (correlation >= 0) & (correlation < 1)
    correlation = correlation.checked(usable, "correlation must be from 0 to below 1")
    correlated, deviation = correlation.sum() > 0, log_deviation(looks)
    count = graph.constant(calls, np.int64).take(correlated.cast(np.int64))
    draws = TransformDraws(str(settings.transform), settings.seed, max(calls))

    def despeckle(x: Value, index: Value) -> Value:
        pair = xp.flip(correlation, 0).where(draws.transposes(index), correlation)
        return network.despeckle(x, deviation, pair)

    def denoise(x: Value, sigma: Value) -> Value:
        # To a denoiser for white noise, correlated noise looks like less than it is.
        plain = deviation * (1 + correlation.sum() / 2)
        sigma = (sigma / LOG_GAIN).where((count > 1) & correlated.map("Not"), plain)
        return in_logs(partial(network.denoise, channels=1))(x, sigma)

    def polished(estimate: Value) -> Value:
        assert polisher
        base, denoise = scene.out_of_range(), in_logs(partial(polisher.denoise, channels=1))
        return base + polish(estimate - base, scene.logs - base, looks, denoise, xp)

    if network.info.noise == "log-speckle":
        logs = draws.mean(despeckle, scene.logs, count)
        logs = graph.maybe(correlated.map("Not"), polished, logs) if polisher else logs
    else:
        white, other = (graph.constant(_schedule(settings, network, steps)) for steps in calls)
        table = graph.maybe(correlated, lambda _: other.map("Identity"), white)
        noise, base = LOG_GAIN * deviation, scene.out_of_range()
        features = schedule.features(xp, noise)
        logs = base + fast_loop(
            SpeckleData(scene.logs - base, looks, xp),
            denoise,
            draws,
            lambda index: schedule.stage(xp, table[index], features, noise),
            count,
        )
    graph.output(RESTORED, scene.restored(logs, looks), shape)
    return graph

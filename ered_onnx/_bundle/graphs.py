"""The graphs for images and for radar, from their inputs to their result."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ered_onnx._bundle.arrays import GraphArrays
from ered_onnx._bundle.fast import TransformDraws, fast_loop
from ered_onnx._bundle.inlined import InlinedModel
from ered_onnx._bundle.radar import RadarScene
from ered_onnx._engine.graph import Graph, Value
from ered_onnx._physics.blur.deconvolution import Convolution, Deconvolution
from ered_onnx._physics.speckle import LOG_GAIN, SpeckleData, in_logs, log_deviation
from ered_onnx._records.settings import Settings
from ered_onnx._solvers import schedule
from ered_onnx._solvers.polish import polish
from ered_onnx._solvers.safeguards import safely
from ered_onnx._types import Array

OBSERVATION, RESTORED = "observation", "restored"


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


def image_graph(
    settings: Settings, network: InlinedModel, channels: int, kernel: Array | None, guarded: bool
) -> Graph:
    """Deblurring or upscaling. A kernel or a noise level that is None becomes an input."""
    assert settings.iterations
    graph, scale = Graph(settings.task), settings.scale or 1
    xp = GraphArrays(graph)
    shape: list[int | str] = ["height", "width", channels]
    observed = graph.input(OBSERVATION, shape).transpose(2, 0, 1)
    observed = observed.checked(observed.finite(), "the observation holds NaN or infinity")
    if kernel is None:
        taps = _normalised(xp, graph.input("kernel", ["kernel_height", "kernel_width"]))
        taps, colours = taps.reshape(1, *taps.sides()), 1
    else:
        planes = np.moveaxis(np.atleast_3d(kernel), 2, 0)
        taps, colours = graph.constant(planes), len(planes)
    noise = _input_or_constant(graph, "noise", settings.noise, [1])
    noise = noise.checked((noise >= 0) & noise.finite(), "noise must be a number from 0 up")
    noise = (noise.reshape() / 255).at_least(schedule.LEAST_NOISE)

    table = graph.constant(_schedule(settings, network, settings.iterations))
    features = schedule.features(xp, noise, taps.sum(0) / colours, scale)
    blur = Convolution(xp, taps, observed.sides(), scale, settings.boundary == "periodic")
    denoise = partial(network.denoise, channels=channels)
    restored = fast_loop(
        Deconvolution(blur, observed, opponent=channels > colours),
        partial(safely, xp, denoise) if guarded else denoise,
        TransformDraws(str(settings.transform), settings.seed, settings.iterations),
        lambda index: schedule.stage(xp, table[index], features, noise),
        settings.iterations,
    )
    shape = shape if scale == 1 else ["restored_height", "restored_width", channels]
    graph.output(RESTORED, blur.frame(restored).transpose(1, 2, 0), shape)
    return graph


def radar_graph(
    settings: Settings, network: InlinedModel, calls: tuple[int, int], polisher: InlinedModel | None
) -> Graph:
    """Despeckling, in `calls` steps for (white, correlated) speckle. `polisher` refines white."""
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

    def add_term(index: Value, total: Value) -> list[Value]:
        pair = xp.flip(correlation, 0).where(draws.transposes(index), correlation)
        term = draws.wrap(lambda x: network.despeckle(x, deviation, pair), scene.logs, index)
        return [total + term]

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
        logs = graph.loop(count, add_term, scene.logs * 0)[0] / count.cast()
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
    graph.output(RESTORED, scene.restored(logs), shape)
    return graph

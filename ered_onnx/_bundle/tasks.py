"""Each task's graph, from its inputs to its result, as `_restoration/iterates.py` runs it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ered_onnx._bundle.fast import Draws, fast
from ered_onnx._bundle.graph import Graph, Value
from ered_onnx._bundle.linear import LinearData, normalised
from ered_onnx._bundle.network import Network
from ered_onnx._bundle.radar import RadarScene
from ered_onnx._bundle.schedule import Stages
from ered_onnx._bundle.speckle import SpeckleData, log_deviation
from ered_onnx._physics.speckle import LOG_GAIN
from ered_onnx._restoration.settings import Settings
from ered_onnx._solvers import polish, schedule
from ered_onnx._types import Array

OBSERVATION, RESTORED = "observation", "restored"


def _given(graph: Graph, name: str, fixed: Any, shape: Sequence[int | str]) -> Value:
    return graph.input(name, shape) if fixed is None else graph.constant(fixed)


def _table(settings: Settings, network: Network, steps: int | None) -> Array:
    tables = schedule.load(network.info.schedule)
    return tables.table(settings.task, str(settings.quality), steps)


def picture_graph(
    settings: Settings, network: Network, channels: int, kernel: Array | None
) -> Graph:
    """A kernel or a noise level that is None becomes an input."""
    assert settings.iterations
    graph, scale = Graph(settings.task), settings.scale or 1
    shape: list[int | str] = ["height", "width", channels]
    observed = graph.input(OBSERVATION, shape).transpose(2, 0, 1)
    observed = observed.checked(observed.finite(), "the observation holds NaN or infinity")
    taps = normalised(_given(graph, "kernel", kernel, ["kernel_height", "kernel_width"]))
    noise = _given(graph, "noise", settings.noise, [1])
    noise = noise.checked((noise >= 0) & noise.finite(), "noise must be a number from 0 up")
    noise = (noise.reshape() / 255).at_least(math.exp(schedule.TRAIT_LOW[0]))

    table = graph.constant(_table(settings, network, settings.iterations))
    data = LinearData(observed, taps, channels, scale, settings.boundary == "periodic")
    restored = fast(
        data,
        lambda planes, sigma: network.denoise(planes, sigma, channels),
        Draws(str(settings.transform), settings.seed, settings.iterations),
        Stages(table, noise, taps, scale),
    )
    shape = shape if scale == 1 else ["restored_height", "restored_width", channels]
    graph.output(RESTORED, data.frame(restored).transpose(1, 2, 0), shape)
    return graph


def radar_graph(
    settings: Settings, network: Network, calls: tuple[int, int], second: Network | None
) -> Graph:
    """`calls` is their number for white speckle, and for correlated. `second` polishes white."""
    graph, shape = Graph(settings.task), ["height", "width"]
    scene = RadarScene(graph.input(OBSERVATION, shape), str(settings.sar))
    looks = _given(graph, "looks", settings.looks, [1])
    looks = looks.checked((looks > 0) & looks.finite(), "looks must be a number above 0").reshape()
    correlation = _given(graph, "correlation", settings.correlation, [2])
    usable = (correlation >= 0) & (correlation < 1)
    correlation = correlation.checked(usable, "correlation must be from 0 to below 1")
    correlated, deviation = correlation.sum() > 0, log_deviation(looks)
    count = graph.constant(calls, np.int64).take(correlated.cast(np.int64))
    chosen = Draws(str(settings.transform), settings.seed, max(calls))

    def add_term(turn: Value, total: Value) -> list[Value]:
        pair = correlation[::-1].where(chosen.turned(turn), correlation)
        term = chosen.around(lambda x: network.despeckle(x, deviation, pair), scene.logs, turn)
        return [total + term]

    def denoise(x: Value, sigma: Value) -> Value:
        # To a denoiser for white noise, correlated noise looks like less than it is.
        plain = LOG_GAIN * deviation * (1 + correlation.sum() / 2)
        sigma = sigma.where((count > 1) & correlated.map("Not"), plain)
        return (network.denoise(0.5 + LOG_GAIN * x, sigma, 1) - 0.5) / LOG_GAIN

    def polished(estimate: Value) -> Value:
        assert second
        spread = 1 / looks.map("Sqrt")
        residual = 2 * (((scene.logs - estimate) / 2 + 1 / (8 * looks)).exp() - 1)
        seen = 0.5 + LOG_GAIN * (estimate - scene.out_of_range())
        noisy, most = seen + LOG_GAIN * polish.STEP * residual, polish.TRUST * spread
        change = (second.denoise(noisy, LOG_GAIN * polish.SIGMA * spread, 1) - seen) / LOG_GAIN
        return estimate + polish.SHARE * change.clip(-most, most)

    if network.info.noise == "log-speckle":
        logs = graph.loop(count, add_term, scene.logs * 0)[0] / count.cast()
        logs = graph.maybe(correlated.map("Not"), polished, logs) if second else logs
    else:
        white, other = (graph.constant(_table(settings, network, steps)) for steps in calls)
        table = graph.maybe(correlated, lambda _: other.map("Identity"), white)
        stages, base = Stages(table, LOG_GAIN * deviation), scene.out_of_range()
        logs = fast(SpeckleData(scene.logs - base, looks), denoise, chosen, stages) + base
    graph.output(RESTORED, scene.finished(logs), shape)
    return graph

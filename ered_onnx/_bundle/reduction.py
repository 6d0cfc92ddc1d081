"""Estimating how an image was made small inside the graph, as `_measures/reduction.py` does."""

import numpy as np

from ered_onnx._bundle.inlined import InlinedGraph
from ered_onnx._bundle.sample import draw_patches
from ered_onnx._engine.graph import Value
from ered_onnx._measures import reduction, sample
from ered_onnx._physics import kernels


def estimate_reduction(estimator: InlinedGraph, planes: Value, scale: int) -> tuple[Value, Value]:
    """The kernel, and the noise level where white is 1, of C×H×W planes."""
    graph, least = planes.graph, reduction.LEAST_SIDE
    patches = draw_patches(planes, sample.SIDE, least, 0, sample.MOST_PATCHES)
    kernel, noise = estimator(patches=patches, scale=graph.constant([scale], np.int64))
    height, width = planes.sides()
    bicubic = graph.constant(kernels.bicubic(scale))
    kernel = graph.maybe(height.at_most(width) < least, lambda _: bicubic.map("Identity"), kernel)
    return kernel / kernel.sum(), noise.reshape().at_least(reduction.LEAST_NOISE)

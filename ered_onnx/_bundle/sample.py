"""Drawing patches of an image inside the graph, for the estimates."""

from ered_onnx._bundle.arrays import reflected
from ered_onnx._engine.graph import Value


def draw_patches(planes: Value, side: int, least: int, overlap: int, most: int) -> Value:
    """Cut N×C×h×w patches from C×H×W planes, spread evenly and without the constant ones.

    h and w are `side`, or the image's own if that is less. An image with a side under `least` is
    mirrored up to it. N is at most `most`, and at least 1.
    """
    height, width = (length.at_least(least) for length in planes.sides())
    planes = reflected(planes, least)[:, least : least + height, least : least + width]
    tall, wide, stride = height.at_most(side), width.at_most(side), side - overlap
    tops, lefts = (
        (((room + stride - 1) // stride + 1).count_up() * stride).at_most(room)
        for room in (height - tall, width - wide)
    )
    corners = (width * tops.reshape(-1, 1) + lefts).reshape(-1)
    corners = evenly(corners, corners.shape[0].at_most(most))
    places = corners.reshape(-1, 1, 1) + width * tall.count_up().reshape(-1, 1) + wide.count_up()
    drawn = planes.reshape(0, -1).take(places, 1).transpose(1, 0, 2, 3)
    varies = (drawn - drawn[..., :1, :1]).map("Abs").reshape(0, -1).sum(1) > 0
    return drawn.map("Compress", varies.map("Or", varies.cast().sum() < 1), axis=0)


def evenly(stack: Value, count: Value) -> Value:
    """Pick `count` entries at even steps. They repeat if the stack has fewer."""
    return stack.take(count.count_up() * stack.shape[0] // count)

"""What was observed, and all that is known of it, from the reader to the writer."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from ered_onnx._grid import Grid
from ered_onnx._measures.defects import DefectTest
from ered_onnx._measures.impulses import Impulses
from ered_onnx._measures.interlacing import from_one_field
from ered_onnx._measures.overlays import Box, covered
from ered_onnx._measures.stripes import Stripes
from ered_onnx._types import Array, Windowed

if TYPE_CHECKING:
    from ered_onnx._files.metadata.tone import Tone
    from ered_onnx._records.decisions import Decisions


@dataclass(frozen=True, kw_only=True)
class Observation:
    """One image, page or band. A reader fills in the first fields, and `read_as` the others.

    Reading it by windows gives what a solver or an estimate should see: black at 0, white at 1,
    one plane if it is grey, and NaN at every pixel that is not valid.
    """

    #: The stored values over `full_scale`, with NaN where the file or array has no data.
    values: Windowed
    name: str = "the observation"
    full_scale: float = 1
    lossy: bool = False
    #: A JPEG's luminance table.
    quantisation: Array | None = None
    #: What the file says of its tone curve.
    tone: "Tone | None" = None
    #: The colours of the top left 2×2 pixels, such as "RGGB", if the file says it is a mosaic.
    bayer: str | None = None
    #: Radar: the units that the file states, and whether these are the moduli of complex values.
    units: str | None = None
    modulus: bool = False
    #: Radar: the ENL that the file states, and the least that its kind of product has.
    stated_looks: float | None = None
    nominal_looks: float | None = None
    #: Its name among the pages of its file.
    page: str = ""
    #: Only pages of one channel can be the planes of a z-stack or time series.
    channel: tuple[int, ...] = ()
    #: Whether the file says that they are. Otherwise their content must show it.
    stacked: bool = False
    #: Whether it is one plane of a mosaic, and so has every second row and column of the file.
    halved: bool = False

    #: On the scale of `values`.
    black: float = 0.0
    white: float = 1.0
    #: Whether the three channels are equal, and are restored as one.
    grey: bool = False
    #: A value that marks no-data, though the file does not declare it.
    marker: float | None = None
    defect_test: DefectTest | None = None
    #: Bars and captions in the whole image. They count as holes, and come back as they were.
    overlays: tuple[Box, ...] = ()
    #: What `mended` takes out.
    impulses: Impulses | None = None
    stripes: Stripes | None = None
    interlaced: bool = False
    grid: Grid = field(default_factory=Grid)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[:2] if self.grey else self.values.shape

    @property
    def result_shape(self) -> tuple[int, ...]:
        height, width, *channels = self.values.shape
        return height * self.grid.scale, width * self.grid.scale, *channels

    def __getitem__(self, window: tuple[slice, slice], /) -> Array:
        values = self.screened(self.values[window][None])[0][0]
        rows, cols = (range(side)[part] for side, part in zip(self.shape, window, strict=False))
        return self.uncovered(values, rows, cols)

    def uncovered(self, values: Array, rows: range, cols: range) -> Array:
        """The values of a window with these rows and columns, and NaN where overlays lie."""
        if self.overlays:
            values = values.copy()
            values[covered(self.overlays, rows, cols)] = np.nan
        return values

    def read_as(self, decided: "Decisions") -> "Observation":
        """Return a copy that reads with a record's levels, nodata, defects and overlays."""
        scale, nodata = self.full_scale, decided.nodata
        return replace(
            self,
            black=(decided.black or 0) / scale,
            white=1.0 if decided.white is None else decided.white / scale,
            grey=decided.grey,
            marker=None if isinstance(nodata, str) else nodata / scale,
            defect_test=decided.defect_test,
            overlays=decided.overlay_boxes,
            impulses=decided.impulses,
            interlaced=decided.interlaced,
        )

    def mended(self, window: Array, top: int = 0, left: int = 0) -> Array:
        """Take the impulses, stripes and combs out of a finite window at this place, which has
        black at 0 and white at 1."""
        if self.impulses:
            window = self.impulses.mended(window)[0]
        if self.stripes:
            window = self.stripes.removed(window, top, left)
        return from_one_field(window, top) if self.interlaced else window

    def mended_window(self, rows: slice, cols: slice) -> Array:
        """Read a window as a solver sees it once it is mended, with NaN where it is not valid."""
        window = self[rows, cols]
        if not (self.impulses or self.stripes or self.interlaced):
            return window
        if (holes := holes_of(window)).all():
            return window
        whole = filled(window, holes, True) if holes.any() else window
        mended = self.mended(whole, rows.start or 0, cols.start or 0)
        return np.where(np.isnan(window), window, mended)

    def holding(self, values: Array) -> "Observation":
        """A copy that holds these `values`, such as a window that has been read."""
        return replace(self, values=values)

    def normalised(self, values: Array) -> Array:
        """Rescale from the scale of `values` to black at 0 and white at 1."""
        if (self.black, self.white) == (0, 1):
            return values
        return (values - self.black) / (self.white - self.black)

    def denormalised(self, values: Array) -> Array:
        if (self.black, self.white) == (0, 1):
            return values
        return values * (self.white - self.black) + self.black

    def unmarked(self, patches: Array) -> Array:
        """Put NaN for the nodata marker in N windows of `values`."""
        if self.marker is None:
            return patches
        marked = patches == self.marker
        return np.where(
            marked.all(3, keepdims=True) if marked.ndim > 3 else marked, np.nan, patches
        )

    def screened(self, patches: Array) -> tuple[Array, Array]:
        """Return N windows of `values` as a solver sees them, and the N×H×W mask of defects."""
        patches = self.normalised(self.unmarked(patches[..., 0] if self.grey else patches))
        if self.defect_test is None:
            return patches, np.zeros(patches.shape[:3], bool)
        defects = self.defect_test.find(patches)
        if defects.any():
            patches = patches.copy()
            patches[defects] = np.nan
        return patches, defects


def holes_of(image: Array) -> Array:
    """The H×W mask of an image's NaN, which a pixel has in all its channels or in none."""
    return np.isnan(image if image.ndim == 2 else image[..., 0])


def filled(image: Array, holes: Array, mirror: bool) -> Array:
    """Fill each invalid pixel from the nearest valid one, or from its `mirror` image about that.

    Mirroring continues the noise as well as the scene.
    """
    from scipy.ndimage import distance_transform_edt

    source = distance_transform_edt(holes, return_distances=False, return_indices=True)[:, holes]
    if mirror:
        beyond = (2 * source - np.nonzero(holes)).clip(0, np.array(holes.shape)[:, None] - 1)
        source = np.where(holes[tuple(beyond)], source, beyond)
    result = image.copy()
    result[holes] = image[tuple(source)]
    return result

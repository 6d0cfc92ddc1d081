"""The PSF of a volume, as the record holds it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ered_onnx._notes import Note
from ered_onnx._physics.psf import Psf
from ered_onnx._physics.volume.diffraction import Voxel
from ered_onnx._physics.volume.sampling import MOST_REACH, resampled, trimmed
from ered_onnx._types import Array
from ered_onnx.errors import InputError

_ALIKE = 0.02  # voxels that differ by less are the same
_COARSEST = 2.5  # times the stack's voxel, past which interpolation makes up the PSF's peak
_UNLIKELY = 30.0  # a ratio of voxel sizes that only a wrong unit gives


def voxel_text(voxel: Voxel) -> str:
    """A voxel as --voxel-size takes it."""
    depth, height, width = (f"{1000 * side:.4g}" for side in voxel)
    return f"{depth},{height}" if height == width else f"{depth},{height},{width}"


@dataclass(frozen=True, eq=False)
class VolumePsf(Psf):
    """Z×Y×X, with odd sides and sum 1."""

    kind = "volume"
    #: In µm, if it is known.
    voxel: Voxel | None = None

    @property
    def grey(self) -> Array:
        return self.values.sum(0)

    def to_json(self) -> dict[str, Any]:
        return super().to_json() | {"voxel": self.voxel}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        values = super().from_json(stored).values
        if stored["voxel"] is None:
            return cls(values)
        depth, height, width = map(float, stored["voxel"])
        if not 0 < min(depth, height, width) <= max(depth, height, width) < np.inf:
            raise InputError("a PSF's voxel must have sides above 0")
        return cls(values, (depth, height, width))

    @classmethod
    def _checked(cls, values: Array) -> Array:
        odd = values.ndim == 3 and all(side % 2 for side in values.shape)
        if not (odd and np.isfinite(values).all() and values.min() >= 0 and values.any()):
            raise InputError("a volume's PSF must be Z×Y×X with odd sides, and not negative")
        return values / values.sum()

    def fitted(self, voxel: Voxel | None) -> tuple["VolumePsf", list[Note]]:
        """The PSF for a stack with this voxel, no larger than it need be, and what was done."""
        values, notes = self.values, []
        if voxel and self.voxel and not np.allclose(self.voxel, voxel, _ALIKE, 0):
            ratios = np.divide(self.voxel, voxel)
            sizes = f"voxels of {voxel_text(self.voxel)} nm to the stack's {voxel_text(voxel)}"
            if abs(np.log(ratios)).max() > np.log(_UNLIKELY):
                raise InputError(
                    f"cannot resample the PSF from {sizes}: one of them must be wrong; "
                    "give --psf-voxel-size or --voxel-size"
                )
            values, coarse = resampled(values, self.voxel, voxel), ratios.max() > _COARSEST
            warning = ", which is too fine to be told from it" * bool(coarse)
            text = f"resampled the PSF from {sizes}{warning}"
            notes.append(Note("psf-resampled", text, bool(coarse)))
        kept, lost = trimmed(values)
        if lost > 0.01:
            most = "×".join(str(2 * reach + 1) for reach in MOST_REACH)
            text = f"cut the PSF to at most {most} voxels, which hold {1 - lost:.0%} of its light"
            notes.append(Note("psf-cut", text))
        same = not notes and kept.shape == values.shape
        return VolumePsf(values if same else kept, voxel or self.voxel), notes

"""An observation with its likelihood: the data term as a function of z = Ax."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ered_onnx._arrays import NUMPY, Arrays, Tensor
from ered_onnx._types import Array
from ered_onnx.likelihoods import Gaussian, Likelihood

#: ½(z − y)², in which the noise level is left to the solver's weights.
LEAST_SQUARES = Gaussian(1.0)


@dataclass(frozen=True)
class Samples:
    """Σ weights · ℓ(z, y), in which a clipped sample counts only while z is below its y."""

    observed: Array
    likelihood: Likelihood = LEAST_SQUARES
    #: They broadcast to `observed`. A hole has 0 or False, and a finite fill in `observed`.
    weights: Array | None = None
    clipped: Array | None = None

    @classmethod
    def with_holes(
        cls, observed: Array, valid: Array | None, likelihood: Likelihood = LEAST_SQUARES
    ) -> "Samples":
        """Make samples of which only the `valid` count. It may mark whole pixels of H×W×3."""
        if valid is None or valid.all():
            return cls(observed, likelihood)
        return cls(observed, likelihood, valid if valid.ndim == observed.ndim else valid[..., None])

    @property
    def least_squares(self) -> bool:
        """Whether this is ½‖z − y‖² over the samples that are not holes."""
        unweighted = self.weights is None or self.weights.dtype == bool
        return self.likelihood is LEAST_SQUARES and unweighted and self.clipped is None

    def rearranged(self, move: Callable[[Array], Array]) -> "Samples":
        """Return these samples with each of their arrays cut or laid out by `move`."""
        arrays = (self.observed, self.weights, self.clipped)
        observed, weights, clipped = (None if x is None else move(x) for x in arrays)
        assert observed is not None
        return replace(self, observed=observed, weights=weights, clipped=clipped)

    def _counted(self, z: Array) -> Array:
        return z if self.clipped is None else np.where(self.clipped, z.clip(max=self.observed), z)

    def _weighted(self, terms: Array) -> Array:
        return terms if self.weights is None else terms * self.weights

    def value(self, z: Array) -> float:
        return float(self._weighted(self.likelihood.value(self._counted(z), self.observed)).sum())

    def gradient(self, z: Array) -> Array:
        return self._weighted(self.likelihood.gradient(self._counted(z), self.observed))

    def prox(self, weight: Tensor, xp: Arrays = NUMPY) -> Callable[[Tensor], Tensor]:
        """Return the function from a point to the z that minimises value(z) + weight/2‖z − point‖².

        Only least squares works on other arrays than NumPy's.
        """
        each = weight
        if self.weights is not None:
            # Above 0 in a hole too, so that no formula meets infinity.
            each = weight / xp.maximum(self._real_weights(), 1e-10)

        # Least squares moves each sample by a fixed share of its residual.
        share = 1 / (1 + each) if self.likelihood is LEAST_SQUARES else None

        def nearest(point: Tensor) -> Tensor:
            if share is None:
                z = self.likelihood.prox(point, self.observed, each)
            else:
                z = self.observed - point
                z *= share
                z += point
            return z if self.clipped is None else xp.where(self.clipped, xp.maximum(z, point), z)

        return nearest

    def _real_weights(self) -> Tensor:
        """Return the weights in the precision of the samples, a mask as zeros and ones."""
        if not isinstance(self.weights, np.ndarray):
            return self.weights
        return self.weights.astype(self.observed.real.dtype, copy=False)

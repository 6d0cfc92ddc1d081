"""The ways in which networks differ from the contract: their units, and what they return."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

_WHITES = (1.0, 255.0)


@dataclass(frozen=True)
class Convention:
    #: The value of white in the network's images, and in its σ.
    white: float = 1.0
    sigma_white: float = 1.0
    predicts_noise: bool = False

    def applied_to(self, network: Callable[..., Any]) -> Callable[..., Any]:
        """`network(image, sigma, …)` as a function with white at 1 that returns the clean image.

        It serves NumPy's arrays, PyTorch's tensors and the values of an ONNX graph.
        """

        def scaled(values: Any, factor: float) -> Any:
            return values if factor == 1 else values * factor

        def denoise(image: Any, sigma: Any, *more: Any) -> Any:
            result = network(scaled(image, self.white), scaled(sigma, self.sigma_white), *more)
            result = scaled(result, 1 / self.white)
            return image - result if self.predicts_noise else result

        return denoise

    def __str__(self) -> str:
        differs = self.sigma_white != self.white
        return (
            f"returns the {'noise' if self.predicts_noise else 'image'}, with white at "
            f"{self.white:g}{f' ({self.sigma_white:g} in its sigma)' if differs else ''}"
        )


def conventions(
    takes_sigma: bool,
    white: float | None = None,
    sigma_white: float | None = None,
    predicts_noise: bool | None = None,
) -> list[Convention]:
    """The usual conventions that agree with what is given, with the likeliest first."""
    found = []
    outputs = (False, True) if predicts_noise is None else (predicts_noise,)
    for noise, in_image in product(outputs, _WHITES if white is None else (white,)):
        others = _WHITES if takes_sigma else ()
        for in_sigma in (in_image, *others) if sigma_white is None else (sigma_white,):
            found.append(Convention(in_image, in_sigma, noise))
    return list(dict.fromkeys(found))

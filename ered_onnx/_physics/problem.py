"""A data term together with the data steps that the `fast` method takes on it."""

from ered_onnx._physics.data_term import DataTerm
from ered_onnx._physics.linear import ProximalData
from ered_onnx._physics.steps import Steps


class Problem(DataTerm):
    """All that either solver asks of an operator and a likelihood."""

    def steps(self) -> ProximalData:
        """Return the data steps for one run of `fast`."""
        return self.least_squares() if self.direct and not self.pointwise else Steps(self)

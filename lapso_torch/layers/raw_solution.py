"""A solved batch in the solver's own layout, which the library's parts pass to one another."""

from dataclasses import dataclass

from torch import Tensor

from lapso_torch.program.form import Block
from lapso_torch.solvers.select import CompiledProblem


@dataclass(slots=True)
class RawSolution:
    """The flat parameters and solutions in float64, with one row for each period of each sample."""

    compiled: CompiledProblem
    theta: Tensor
    primal: Tensor
    dual: Tensor
    objective: Tensor  # the minimized one
    status: Tensor
    batch: tuple[int, ...]
    periods: tuple[int, ...]

    def __contains__(self, name: str) -> bool:
        signature = self.compiled.signature
        return name in signature.variables or name in signature.parameters

    def __getitem__(self, name: str) -> Tensor:
        """A variable, or else a parameter, with the whole batch shape."""
        signature = self.compiled.signature
        if name in signature.variables:
            return self.take(self.primal, signature.variables[name])
        return self.take(self.theta, signature.parameters[name])

    def take(self, rows: Tensor, block: Block) -> Tensor:
        """Cut one array out of flat `rows`, and give it its own shape after the batch's."""
        values = rows.narrow(1, block.start, block.size)
        shape = self.batch + self.periods + block.shape
        return values if values.shape == shape else values.reshape(shape)

    def minimum(self) -> Tensor:
        """The minimized objective of each sample, summed over its periods."""
        if self.periods:
            return self.objective.view(self.batch + self.periods).sum(-1)
        return self.objective if self.batch else self.objective[0]

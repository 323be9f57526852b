"""The `solver` keys of the studies that solve mixed-integer programs."""

from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field, PositiveFloat

from lapso_torch.studies.config import Section

if TYPE_CHECKING:
    from lapso_torch.exact import MilpSettings

Gap = Annotated[float, Field(ge=0, lt=1)]
SolverName = Literal["highs", "scip", "gurobi", "mosek"]


class SolverKeys(Section):
    """The keys under `solver`. Options are kept by solver, so that `name` can be changed by itself."""

    name: SolverName = "highs"
    gap: Gap = 1e-3
    time_limit: PositiveFloat | None = 120.0
    options: dict[SolverName, dict[str, bool | int | float | str]] = Field(default={})

    def settings(self) -> "MilpSettings":
        from lapso_torch.exact import MilpSettings  # only now, as a config is checked before cvxpy loads

        return MilpSettings(
            self.name, gap=self.gap, time_limit=self.time_limit, options=self.options.get(self.name, {})
        )

"""The chain and the loss that a `train` config's `regime` describes."""

from typing import Any

from torch import nn

from lapso_torch.errors import InputError
from lapso_torch.exact import MilpSettings
from lapso_torch.grid import Grid
from lapso_torch.grid.tables import Floats
from lapso_torch.operations import (
    CommitmentChain,
    DecisionChain,
    Dispatch,
    Redispatch,
    ScenarioCost,
    StochasticDispatch,
    UnitCommitment,
    WorstCaseCost,
    sample_load_errors,
)
from lapso_torch.stability import (
    Assessor,
    Cuts,
    StableDispatch,
    StableRedispatch,
    fit_assessor,
    gscr_region,
    sample_near_limit,
)
from lapso_torch.studies.train.config import Operation
from lapso_torch.studies.train.regime_config import Commitment, LoadError, Regime, Stability
from lapso_torch.training import CounterfactualLoss, RealizedCost, Regret
from lapso_torch.training.batches import Loss

# On a day of a small grid, HiGHS spends most of its time in these searches for better solutions.
_FEWER_HEURISTICS = {f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost")}
_FEW_UNITS = 10


def operated_chain(grid: Grid, operation: Operation, regime: Regime) -> nn.Module:
    """Build the regime's `DecisionChain`, or a module that is called as one is."""
    _check_combination(operation, regime)
    if regime.unit_commitment:
        return _commitment_chain(grid, operation, regime.unit_commitment)
    chain, error = DecisionChain(*_stages(grid, operation, regime)), regime.load_error
    if not error:
        return chain
    if error.risk == "worst_case":
        return WorstCaseCost(chain, error.size, restarts=error.restarts)
    return ScenarioCost(chain, _scenarios(grid, error), error.level if error.risk == "cvar" else 0.0)


def nominal_chain(cost: RealizedCost) -> DecisionChain:
    """The two stages behind a cost, without any load error."""
    return next(module for module in cost.modules() if isinstance(module, DecisionChain))


def training_cost(regime: Regime, cost: RealizedCost) -> RealizedCost:
    """The cost that OBF is trained on and the baselines are tuned on. The scores use `cost` itself."""
    if regime.trains_on_relaxation and isinstance(cost.chain, CommitmentChain):
        return RealizedCost(cost.chain.relaxed(), cost.targets)
    return cost


def training_loss(regime: Regime, cost: RealizedCost) -> Loss:
    """The loss that the regime takes from a cost."""
    if regime.loss == "counterfactual":
        return CounterfactualLoss(nominal_chain(cost).first, cost.targets)  # type: ignore[arg-type]
    return Regret(cost) if regime.loss == "regret" else cost


def describe_regime(regime: Regime) -> list[str]:
    """A line for each way in which operation departs from plain dispatch and redispatch."""
    lines = []
    if rule := regime.stability:
        kinds = {"none": "reported but not imposed", "cuts": "imposed on both stages by exact cuts"}
        how = kinds.get(rule.criterion, f"imposed on both stages by an assessor ({rule.criterion})")
        lines.append(
            f"gSCR of at least {rule.limit:g}, {f'imposed by {rule.assessor}' if rule.assessor else how}"
        )
    if error := regime.load_error:
        mean = "expectation" if error.risk == "expectation" else f"CVaR at {error.level:g}"
        risk = "worst case" if error.risk == "worst_case" else f"{mean} over {error.scenarios} scenarios"
        lines.append(
            f"load error of up to {100 * error.size:g}%, {error.dispatch} dispatch; costs are the {risk}"
        )
    if regime.trains_on_relaxation:
        lines.append("unit commitment, relaxed for training and tuning; each test sample is scored by a MILP")
    elif regime.unit_commitment:
        lines.append(
            f"unit commitment, {regime.unit_commitment.gradient} for gradients; each sample is a MILP"
        )
    return [f"Regime    {line}" for line in lines]


def _check_combination(operation: Operation, regime: Regime) -> None:
    rule, error = regime.stability, regime.load_error
    if regime.unit_commitment and (rule or error or regime.loss == "counterfactual"):
        raise InputError(
            "regime.unit_commitment does not combine with regime.stability, regime.load_error or the "
            "counterfactual loss. Set one of them to null."
        )
    if regime.unit_commitment and (
        operation.commitment or operation.horizon < 2 or operation.backend != "auto"
    ):
        raise InputError(
            "regime.unit_commitment decides the commitment for a day, with its own solver. Set "
            "operation.commitment=null and operation.horizon=24, and leave operation.backend at auto."
        )
    if rule and error and error.dispatch == "stochastic":
        raise InputError(
            "Stochastic dispatch takes no stability constraint. Set regime.load_error.dispatch=nominal."
        )
    if rule and rule.assessor and rule.criterion == "none":
        raise InputError("regime.stability has an assessor, but its criterion is none. Remove one of them.")


def _stages(grid: Grid, operation: Operation, regime: Regime) -> tuple[Dispatch, Redispatch]:
    options: dict[str, Any] = operation.model_dump(
        include={"commitment", "line_limits", "horizon", "backend"}
    )
    options["components"] = operation.components(grid)
    criterion = _criterion(grid, operation, regime.stability) if regime.stability else None
    if criterion is not None:
        return StableDispatch(grid, criterion, **options), StableRedispatch(grid, criterion, **options)
    if (error := regime.load_error) and error.dispatch == "stochastic":
        return StochasticDispatch(grid, _scenarios(grid, error), **options), Redispatch(grid, **options)
    return Dispatch(grid, **options), Redispatch(grid, **options)


def _scenarios(grid: Grid, error: LoadError) -> Floats:
    return sample_load_errors(grid, error.size, error.scenarios, correlation=error.correlation)


def _criterion(grid: Grid, operation: Operation, rule: Stability) -> Assessor | Cuts | None:
    if rule.assessor:
        return Assessor.load(rule.assessor)
    if rule.criterion == "none":
        return None
    if rule.criterion == "cuts":
        return gscr_region(grid, operation.commitment, rule.limit, tolerance=rule.tolerance)
    labelled = rule.limit + rule.label_margin
    return fit_assessor(sample_near_limit(grid, operation.commitment, labelled), labelled, rule.criterion)


def _commitment_chain(grid: Grid, operation: Operation, rules: Commitment) -> CommitmentChain:
    uc = UnitCommitment(
        grid,
        operation.line_limits,
        reserve=rules.reserve,
        min_times=rules.min_times,
        components=operation.components(grid),
    )
    small = rules.solver == "highs" and len(grid.generators) <= _FEW_UNITS
    settings = MilpSettings(rules.solver, gap=rules.gap, options=_FEWER_HEURISTICS if small else {})
    return CommitmentChain(uc, operation.horizon, gradient=rules.gradient, settings=settings)

"""Finding a model's submodules by name."""

from collections.abc import Iterable

from torch import nn

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.operations import UnitCommitment
from lapso_torch.training.batches import CHAINS
from lapso_torch.training.losses import RealizedCost, SquaredError


def check_model(model: object) -> None:
    if isinstance(model, (*CHAINS, RealizedCost, SquaredError, UnitCommitment)):
        raise InputError(f"The model comes first, and the {type(model).__name__} second. Swap them.")
    if not isinstance(model, nn.Module):
        raise InputError(f"model must be a torch.nn.Module, not {type(model).__name__}.")


def submodule(model: nn.Module, name: str, *, others: Iterable[str] = ()) -> nn.Module:
    """Return the submodule `name`. "all" is the model, and "last" the last one with parameters of its own.

    `others` are further names that the caller accepts, to suggest in an error.
    """
    named = dict(model.named_modules(remove_duplicate=False))
    if name in named:
        return named[name]
    if name == "all":
        return model
    if name == "last":
        owners = [module for module in model.modules() if list(module.parameters(recurse=False))]
        return owners[-1] if owners else model
    raise InputError(unknown_name("layer", name, ["all", "last", *filter(None, named), *others]))

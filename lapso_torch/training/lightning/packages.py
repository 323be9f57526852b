"""Base classes that work under both of Lightning's packages, `pytorch_lightning` and `lightning.pytorch`.

The two are copies of one code base, but each one's `Trainer` accepts only subclasses of its own classes.
"""

import inspect
from collections.abc import Iterable
from contextlib import suppress
from importlib import import_module
from operator import attrgetter
from types import FunctionType, ModuleType
from typing import TYPE_CHECKING, Any

import pytorch_lightning as pl

PACKAGES: list[ModuleType] = [pl]
with suppress(Exception):  # it is optional, so a broken installation must not stop training either
    PACKAGES.append(import_module("lightning.pytorch"))


def classes(name: str) -> tuple[type, ...]:
    """The class with a dotted name such as "callbacks.Checkpoint", from each installed package."""
    return tuple(attrgetter(name)(package) for package in PACKAGES)


def packages_of(objects: Iterable[object]) -> list[ModuleType]:
    """The packages that callbacks, loggers and the like are tied to. Ours are tied to neither."""
    tied = []
    for one in objects:
        roots = {base.__module__.partition(".")[0] for base in type(one).__mro__}
        owners = [package for package in PACKAGES if package.__name__.partition(".")[0] in roots]
        if len(owners) == 1 and owners[0] not in tied:
            tied += owners
    return tied


class _TrainersMethod:
    """An inherited method, taken from the package whose `Trainer` the object is attached to.

    A `Trainer` treats any hook whose code is not its own package's as one that the user has overridden.
    """

    def __init__(self, usual: FunctionType, other: FunctionType) -> None:
        self.usual, self.other = usual, other

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        attributes = getattr(instance, "__dict__", {})
        trainer = attributes.get("_trainer", attributes.get("trainer"))
        method = self.other if isinstance(trainer, PACKAGES[1].Trainer) else self.usual
        return method.__get__(instance, owner)


def _shared_base(name: str) -> type:
    bases = classes(name)
    if len(bases) == 1:
        return bases[0]
    members: dict[str, Any] = {"__module__": __name__}
    for member in dir(bases[0]):
        usual, other = (inspect.getattr_static(base, member, None) for base in bases)
        differ = isinstance(usual, FunctionType) and isinstance(other, FunctionType) and usual is not other
        if differ and not member.startswith("__"):
            members[member] = _TrainersMethod(usual, other)
    return type(bases[0].__name__, bases, members)


if TYPE_CHECKING:
    from pytorch_lightning import Callback, LightningDataModule, LightningModule
    from pytorch_lightning.callbacks import Checkpoint
    from pytorch_lightning.plugins import TorchCheckpointIO
else:
    Callback = _shared_base("Callback")
    Checkpoint = _shared_base("callbacks.Checkpoint")
    LightningDataModule = _shared_base("LightningDataModule")
    LightningModule = _shared_base("LightningModule")
    TorchCheckpointIO = _shared_base("plugins.TorchCheckpointIO")

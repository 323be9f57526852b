"""Counts what a GPU would be asked to do, from the operations that torch dispatches on the CPU."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
# These need a value from the device before the host can go on: a number, or the size of their result.
_WAITING = {
    aten._local_scalar_dense,
    aten.nonzero,
    aten.masked_select,
    aten.equal,
    aten._unique2,
    aten._linalg_check_errors,
    aten._linalg_eigh,
}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class OperationCounts(TorchDispatchMode):
    """Counts the operations within this mode.

    Attributes:
        operations: all of them.
        views: those that launch no kernel.
        waits: those for which the host would wait for a value from the device.
        uploads: arrays that would be copied from the host.
    """

    def __init__(self):
        super().__init__()
        self.operations = self.views = self.waits = self.uploads = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kind = operation.overloadpacket
        by_mask = kind in _INDEXING and any(i is not None and i.dtype is torch.bool for i in args[1])
        self.operations += 1
        self.views += operation.is_view or kind is aten._unsafe_view
        self.waits += kind in _WAITING or by_mask
        self.uploads += kind is aten.lift_fresh and args[0].ndim > 0
        return operation(*args, **(kwargs or {}))

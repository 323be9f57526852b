"""Two stand-in accelerators, whose tensors keep their numbers on the CPU, and a count of their copies.

They borrow torch's "lazy" device type, which a CPU build knows but does not implement. As a real device does,
they refuse operands from another device. `SINGLE` also refuses float64, as Apple's MPS does.
"""

from collections import Counter
from contextlib import contextmanager

import torch
from torch.utils._pytree import tree_leaves, tree_map_only

DOUBLE, SINGLE = torch.device("lazy", 0), torch.device("lazy", 1)
copies = Counter()  # "to_cpu", which includes reading a number, and "to_device"

aten = torch.ops.aten


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, numbers, device):
        if device == SINGLE and numbers.dtype is torch.float64:
            raise TypeError("This device does not support float64.")
        layout = {"strides": numbers.stride(), "storage_offset": numbers.storage_offset()}
        tensor = cls._make_wrapper_subclass(cls, numbers.shape, dtype=numbers.dtype, device=device, **layout)
        tensor.numbers = numbers
        return tensor

    def __repr__(self):
        return f"OnDevice({self.numbers}, {self.device})"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        source = next(tensor.device for tensor in tensors if isinstance(tensor, cls))
        if operation is aten.copy_.default:
            return _copy(args[1], args[0])
        indexing = operation.overloadpacket in (aten.index, aten.index_put, aten.index_put_)
        for tensor in tensors:
            if tensor.device != source and tensor.ndim and not (indexing and not tensor.is_floating_point()):
                raise RuntimeError(f"{operation} got tensors on {source} and on {tensor.device}.")
        target = kwargs.pop("device", None) or source
        leaves = target.type == "cpu" and operation is aten._to_copy.default
        copies["to_cpu"] += leaves or operation is aten._local_scalar_dense.default
        if leaves and source == SINGLE and kwargs.get("dtype") is torch.float64:
            raise TypeError("This device does not support float64.")
        plain_args, plain_kwargs = tree_map_only(cls, lambda tensor: tensor.numbers, (args, kwargs))
        result = operation(*plain_args, **plain_kwargs)
        if operation.overloadpacket.__name__.endswith("_") and result is not None:
            return args[0]
        if target.type == "cpu":
            return result
        return tree_map_only(torch.Tensor, lambda numbers: cls(numbers, target), result)


def _copy(source, target, non_blocking=False):
    if source.device != target.device:
        copies["to_cpu" if target.is_cpu else "to_device"] += 1
    getattr(target, "numbers", target).copy_(getattr(source, "numbers", source))
    return target


def _factory(operation):
    def make(*args, device, **options):
        return OnDevice(operation(*args, **options), device)

    return make


@contextmanager
def stand_in_devices():
    """Within this block, tensors can be made on and moved to `DOUBLE` and `SINGLE`."""
    with torch.library._scoped_library("aten", "IMPL") as library:
        library.impl("_copy_from", _copy, "Lazy")
        for operation in (aten.empty.memory_format, aten.empty_strided.default, aten.arange.start_step):
            library.impl(operation, _factory(operation), "Lazy")
        yield


@contextmanager
def counted_copies():
    """Yields a list that holds, after the block, the copies to the CPU and those to a device."""
    copies.clear()
    counts = []
    yield counts
    counts += copies["to_cpu"], copies["to_device"]

"""A second torch device that computes on the CPU and keeps a GPU's rules.

Its tensors do not mix with the CPU's, cannot become NumPy arrays and, as on MPS, cannot be float64.
Registering a device changes the whole process, so call `register` in a process of its own.
"""

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import (
    _DummyBackendModule,
    _setup_privateuseone_for_python_backend,
)

aten = torch.ops.aten
NAME = "standin"
INDEXING = aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_
_kernels = torch.library.Library("aten", "IMPL")


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        if held.dtype in (torch.float64, torch.complex128):
            raise RuntimeError("This device has no float64.")
        self = cls._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=NAME
        )
        self.held = held
        return self

    def tolist(self):
        return self.held.tolist()

    def __repr__(self):
        return f"OnDevice({self.held})"

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if operation is aten._conj.default:  # a lazy conjugate would be lost at this level
            return cls(args[0].held.conj_physical())
        checked = (args[0], args[2:]) if operation.overloadpacket in INDEXING else (args, kwargs)
        strays = [part for part in tree_leaves(checked) if type(part) is torch.Tensor and part.ndim]
        if strays and operation is not aten.copy_.default:
            raise RuntimeError(f"{operation} was given tensors on two devices.")
        plain, options = tree_map_only(cls, lambda part: part.held, (args, kwargs))
        target = options.get("device")
        if target is not None:
            options["device"] = torch.device("cpu")
        result = operation(*plain, **options)
        if (target and target.type == "cpu") or (strays and strays[0] is args[0]):
            return result
        result = tree_map_only(torch.Tensor, cls, result)
        return return_and_correct_aliasing(operation, args, kwargs, result)


class _Backend(_DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.bfloat16]


def register():
    _setup_privateuseone_for_python_backend(NAME, _Backend())
    torch.autograd.set_multithreading_enabled(False)

    def empty(size, dtype=None, **_):
        return OnDevice(torch.empty(size, dtype=dtype))

    def empty_strided(size, stride, dtype=None, **_):
        return OnDevice(torch.empty_strided(size, stride, dtype=dtype))

    def copy_from(source, target, non_blocking=False):
        getattr(target, "held", target).copy_(getattr(source, "held", source))
        return target

    _kernels.impl("empty.memory_format", empty, "PrivateUse1")
    _kernels.impl("empty_strided", empty_strided, "PrivateUse1")
    _kernels.impl("_copy_from", copy_from, "PrivateUse1")
    return torch.device(NAME, 0)

"""Host memory that the CPU kernels may reach by its address."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence

import numpy as np
import torch
from torch import Tensor

ZEROS: dict[torch.dtype, np.floating] = {torch.float32: np.float32(0), torch.float64: np.float64(0)}
_HUGE = 1 << 22  # Bytes from which NumPy asks.


def on_host(tensor: Tensor) -> bool:
    """Whether `tensor`'s numbers lie in host memory as they read, in a dtype that the kernels know.

    That is not so for other devices, fake and sparse tensors, autograd's lazy zeros, or a negated view.
    """
    ordinary = type(tensor) in (Tensor, torch.nn.Parameter) and tensor.layout == torch.strided
    stored = ordinary and tensor.is_cpu and not (tensor._is_zerotensor() or tensor.is_neg())
    return stored and tensor.dtype in ZEROS


def as_rows(tensor: Tensor, like: Tensor) -> Tensor:
    """`tensor` itself if it is dense, contiguous and of `like`'s dtype, and else such a copy.

    Beside a `like` on the host, the result may be handed to a kernel by its address.
    """
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    readable = on_host(tensor)
    if readable and tensor.numel() and not tensor.untyped_storage().nbytes():
        raise ValueError(f"a tensor of shape {tuple(tensor.shape)} has had its storage freed, as by FSDP")
    fits = tensor.dtype == like.dtype and tensor.is_contiguous()
    if fits and (readable or not on_host(like)):
        return tensor
    return like.new_empty(tensor.shape).copy_(tensor)


def large_empty(shape: Sequence[int], like: Tensor) -> Tensor:
    """`like.new_empty`; on the CPU from NumPy, which asks Linux for huge pages and so saves TLB misses."""
    size = math.prod(shape) * like.element_size()
    if not on_host(like) or size < _HUGE:
        return like.new_empty(shape)
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return torch.from_numpy(raw[start : start + size].view(ZEROS[like.dtype].dtype).reshape(shape))


def large_zeros(rows: int, columns: int, like: Tensor) -> Tensor:
    return large_empty((rows, columns), like).zero_()


class Workspace:
    """Working memory by name, kept from step to step so that a steady step allocates nothing."""

    def __init__(self) -> None:
        self._flat: dict[Hashable, Tensor] = {}

    def get(self, name: Hashable, rows: int, columns: int, like: Tensor) -> Tensor:
        """A contiguous matrix of `like`'s kind. It shares its memory with all that had this name before."""
        flat = self._flat.get(key := (name, like.dtype, like.device))
        if flat is None or len(flat) < rows * columns:
            with torch.inference_mode(False):
                flat = self._flat[key] = large_empty((rows * columns,), like).zero_()
        return flat.as_strided((rows, columns), (columns, 1))

    def __deepcopy__(self, memo: dict[int, object]) -> Workspace:
        return Workspace()

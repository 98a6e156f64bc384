"""Structures as plain tensors, and the checks of their shapes."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from ase import Atoms
from torch import Tensor


class Structures(NamedTuple):
    """A batch of S structures with N atoms in all, in the order of every module's arguments.

    Args:
        positions: [N, 3], in Angstrom.
        numbers: [N], atomic numbers.
        cell: [S, 3, 3], lattice vectors in rows, in Angstrom.
        pbc: [S, 3], whether each lattice vector is periodic.
        batch: [N], each atom's structure.
    """

    positions: Tensor
    numbers: Tensor
    cell: Tensor
    pbc: Tensor
    batch: Tensor


class Frame(NamedTuple):
    """One structure as arrays. Unlike `ase.Atoms`, it costs nothing to make."""

    positions: np.ndarray
    numbers: np.ndarray
    cell: np.ndarray
    pbc: np.ndarray

    @classmethod
    def from_ase(cls, atoms: Atoms) -> Self:
        return cls(atoms.positions, atoms.numbers, atoms.cell.array, atoms.pbc)

    def to_ase(self) -> Atoms:
        return Atoms(self.numbers, self.positions, cell=self.cell, pbc=self.pbc)


def from_ase(
    atoms: Atoms | Iterable[Atoms],
    dtype: torch.dtype = torch.float64,
    device: torch.device | str | None = None,
) -> Structures:
    """Turns one `ase.Atoms`, or several, into the tensors that every torchsnap module takes.

    Args:
        atoms: one `ase.Atoms`, or several.
        dtype: torch.float64 or torch.float32, for positions and cells.
        device: where the tensors go; by default the CPU.

    Example:
        >>> positions, numbers, cell, pbc, batch = ts.from_ase([bulk("W"), bulk("Si")])
        >>> batch.tolist()  # the structure of each atom
        [0, 1, 1]
    """
    frames = (
        list(atoms) if isinstance(atoms, Iterable) and not isinstance(atoms, Atoms) else [atoms]
    )
    for frame in frames:
        if not isinstance(frame, Atoms):
            raise TypeError(
                f"atoms must be an ase.Atoms or a list of them, got {type(frame).__name__}"
            )
    return join_frames([Frame.from_ase(frame) for frame in frames], dtype, device)


def require_real_dtype(dtype: torch.dtype) -> None:
    """Raises unless the kernels can compute in this dtype."""
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(f"dtype must be torch.float32 or torch.float64, got {dtype}")


def join_frames(
    frames: Sequence[Frame], dtype: torch.dtype, device: torch.device | str | None = None
) -> Structures:
    """Copies frames into a batch of tensors."""
    require_real_dtype(dtype)

    def join(arrays: list[np.ndarray], shape: tuple[int, ...], kind: torch.dtype) -> Tensor:
        joined = np.concatenate(arrays) if arrays else np.empty(0)
        return torch.from_numpy(joined.reshape(-1, *shape)).to(device=device, dtype=kind)

    return Structures(
        join([frame.positions for frame in frames], (3,), dtype),
        join([frame.numbers for frame in frames], (), torch.int64),
        join([frame.cell for frame in frames], (3, 3), dtype),
        join([frame.pbc for frame in frames], (3,), torch.bool),
        join(
            [np.full(len(frame.numbers), index) for index, frame in enumerate(frames)],
            (),
            torch.int64,
        ),
    )


def share_frame(frame: Frame, device: torch.device) -> Structures:
    """`join_frames` of one frame, without a copy where none is needed."""
    arrays = (
        frame.positions,
        frame.numbers,
        frame.cell[None],
        frame.pbc[None],
        np.zeros(len(frame.numbers), np.int64),
    )
    dtypes = torch.float64, torch.int64, torch.float64, torch.bool, torch.int64
    return Structures(
        *(
            on_device(cast(torch.from_numpy(array), wanted), device)
            for array, wanted in zip(arrays, dtypes, strict=True)
        )
    )


def select_structures(structures: Structures, first: int, end: int) -> Structures:
    """Those from `first` up to `end`."""
    positions, numbers, cell, pbc, batch = structures
    atoms = (batch >= first) & (batch < end)
    return Structures(
        positions[atoms], numbers[atoms], cell[first:end], pbc[first:end], batch[atoms] - first
    )


def volumes(cell: Tensor) -> Tensor:
    """The volume of each of the cells [S, 3, 3]."""
    return (torch.linalg.cross(cell[:, 0], cell[:, 1]) * cell[:, 2]).sum(1).abs()


def cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """`tensor.to(dtype)`. That call takes microseconds even when it has nothing to do."""
    return tensor if tensor.dtype == dtype else tensor.to(dtype)


def on_device(tensor: Tensor, device: torch.device) -> Tensor:
    """`tensor.to(device)`, for the same reason as `cast`."""
    return tensor if tensor.device == device else tensor.to(device)


def check_vectors(name: str, vectors: Tensor) -> None:
    """Raises unless this is a float32 or float64 tensor of shape [any, 3]."""
    if not isinstance(vectors, Tensor):
        raise TypeError(
            f"{name} must be a torch tensor. For an ase.Atoms, write module(*ts.from_ase(atoms))"
        )
    if vectors.dtype != torch.float32 and vectors.dtype != torch.float64:
        raise TypeError(f"{name} must have dtype float32 or float64, got {vectors.dtype}")
    if vectors.dim() != 2 or vectors.size(1) != 3:
        raise ValueError(f"{name} must have shape [any, 3], got {list(vectors.shape)}")


def as_indices(name: str, indices: Tensor) -> Tensor:
    """An integer tensor as int64."""
    if not isinstance(indices, Tensor):
        raise TypeError(f"{name} must be a torch tensor")
    if indices.is_floating_point() or indices.is_complex() or indices.dtype == torch.bool:
        raise TypeError(f"{name} must have an integer dtype, got {indices.dtype}")
    return cast(indices, torch.int64)


def _per_atom(name: str, indices: Tensor, positions: Tensor) -> Tensor:
    indices = as_indices(name, indices)
    if indices.dim() != 1 or indices.size(0) != positions.size(0):
        raise ValueError(
            f"{name} must have shape [{positions.size(0)}], one entry for each of the positions, "
            f"got {list(indices.shape)}"
        )
    return indices


def _count_structures(cell: Tensor | None, pbc: Tensor | None, batch: Tensor | None) -> int:
    if cell is not None and cell.dim() == 3:
        return cell.size(0)
    if pbc is not None and pbc.dim() == 2:
        return pbc.size(0)
    if batch is None or batch.size(0) == 0:
        return 1
    # The search refuses what is out of range; the cap keeps a wild index from being allocated for.
    return int(batch.max().clamp(0, batch.size(0) + 100000).item()) + 1


def complete_structures(
    positions: Tensor,
    numbers: Tensor,
    cell: Tensor | None,
    pbc: Tensor | None,
    batch: Tensor | None,
) -> Structures:
    """Checks the arguments of `forward`, and fills in those left out."""
    check_vectors("positions", positions)
    numbers = _per_atom("numbers", numbers, positions)
    if batch is not None:
        batch = _per_atom("batch", batch, positions)
    if cell is not None:
        if not isinstance(cell, Tensor):
            raise TypeError("cell must be a torch tensor")
        if cell.dim() < 2 or cell.dim() > 3 or cell.size(-1) != 3 or cell.size(-2) != 3:
            raise ValueError(f"cell must have shape [3, 3] or [S, 3, 3], got {list(cell.shape)}")
    if pbc is not None and not torch.jit.is_scripting():
        pbc = torch.as_tensor(pbc, device=positions.device)
    count = _count_structures(cell, pbc, batch)
    if pbc is None:
        pbc = torch.full([3], cell is not None, dtype=torch.bool, device=positions.device)
    if (
        pbc.dim() < 1
        or pbc.dim() > 2
        or pbc.size(-1) != 3
        or (pbc.dim() == 2 and pbc.size(0) != count)
    ):
        raise ValueError(f"pbc must have shape [3] or [{count}, 3], got {list(pbc.shape)}")
    if cell is None:
        cell = positions.new_zeros([3, 3])
    if batch is None:
        if count != 1:
            raise ValueError(f"batch is needed to share the atoms among {count} cells")
        batch = torch.zeros_like(numbers)
    cell = cell if cell.dim() == 3 else cell.expand(count, 3, 3)
    pbc = pbc if pbc.dim() == 2 else pbc.expand(count, 3)
    return Structures(positions, numbers, cast(cell, positions.dtype), cast(pbc, torch.bool), batch)

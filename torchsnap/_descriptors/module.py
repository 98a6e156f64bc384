"""The base classes of descriptors, models and potentials."""

import contextlib
import copy
import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, Self, TypeVar

import torch
from ase import Atoms
from ase.data import atomic_numbers
from torch import Tensor, nn

from .._common import arguments
from .._common.internal import internal
from .._common.structures import as_indices
from .._native import ops  # noqa: F401  (registers the ops)

_Module = TypeVar("_Module", bound=nn.Module)
# Of what `pickle` and `torch.save` store of a module. Version 1 has no mark.
PICKLE_VERSION = 3
_TABLES_OF_VERSION_1 = (
    "_known", "_definition", "_table", "_screening", "_triangle", "_terms", "_constants", "_bonds",
)  # fmt: skip


class _ReadOnlyList(list[str]):
    """Its copies and pickles are ordinary lists."""

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise TypeError("elements is read-only; make a new module with other elements")

    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse
    append = extend = insert = pop = remove = clear = sort = reverse = _refuse

    def __reduce_ex__(self, protocol: Any) -> Any:
        return list, (list(self),)


def _public_methods(kind: type) -> list[str]:
    """Those that a class defines itself, with its properties."""
    return [
        name
        for name, value in vars(kind).items()
        if (inspect.isfunction(value) or isinstance(value, property))
        and (name == "__call__" or not name.startswith("_"))
        and not hasattr(value, "is_internal")
    ]


class StoredModule(nn.Module):
    """A module whose pickles from earlier releases keep loading.

    Whoever adds or renames an attribute raises `PICKLE_VERSION`, and gives that class an
    `_upgrade_version_N`, which turns version N into the next.

    Each class lists in `_read_only` the settings that its tables are derived from. Those tables
    follow the module to a device, but are not buffers: torch averages buffers, and empties them.
    """

    _read_only: ClassVar[tuple[str, ...]] = ()
    # Arguments that are not kept as attributes. Setting one would have no effect.
    _arguments_only: ClassVar[tuple[str, ...]] = ()
    # The public methods that every route calls, so that a user's subclass may override them.
    _open_methods: ClassVar[tuple[str, ...]] = ()
    _instead: ClassVar[str] = "Call it from a torch module of your own instead"

    def __init_subclass__(cls) -> None:
        """Refuses an override that kernels, engines or files would pass by."""
        super().__init_subclass__()
        ours = [base for base in cls.__mro__ if base.__module__.startswith("torchsnap.")]
        for name in {name for base in ours for name in _public_methods(base)}:
            owner = next(base for base in cls.__mro__ if name in vars(base))
            is_open = name in (*cls._open_methods, "extra_repr")
            if owner not in ours and name in _public_methods(owner) and not is_open:
                raise TypeError(
                    f"{cls.__name__} cannot override {ours[0].__name__}.{name}, since parts of "
                    f"torchsnap would pass it by. {cls._instead}"
                )

    def __init__(self) -> None:
        super().__init__()
        self._table_names: tuple[str, ...] = ()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # Python would only say that the second argument is missing.
        if len(args) == 1 and not kwargs and isinstance(args[0], (Atoms, list)):
            raise TypeError("this takes tensors. For ase.Atoms, write module(*ts.from_ase(atoms))")
        return super().__call__(*args, **kwargs)

    def __setattr__(self, name: str, value: Any) -> None:
        is_kept = name in vars(self) and self._is_read_only(name)
        if is_kept and (value is vars(self)[name] or value == vars(self)[name]):
            return
        if is_kept or name in vars(type(self)).get("_arguments_only", ()):
            raise AttributeError(
                f"{name} is read-only; make a new {type(self).__name__} with that value"
            )
        super().__setattr__(name, value)

    @classmethod
    def _is_read_only(cls, name: str) -> bool:
        return any(name in vars(base).get("_read_only", ()) for base in cls.__mro__)

    def _set_table(self, name: str, table: Tensor) -> None:
        """Keeps a tensor that the settings give. It must have values even under the meta device."""
        if name not in self._table_names and table.is_cpu:
            default = torch.get_default_device()
            table = table if default.type == "meta" else table.to(default)
        # Autograd saves tables, and cannot if they were made in inference mode.
        with torch.inference_mode(False):
            vars(self)[name] = table.clone() if table.is_inference() else table
        self._table_names = tuple(dict.fromkeys((*self._table_names, name)))

    @internal
    def tables(self) -> dict[str, Tensor]:
        """This module's own derived tensors."""
        return {name: vars(self)[name] for name in self._table_names}

    @internal
    def follow_device(self, part: nn.Module) -> None:
        """Puts this module's own tables where a part that it was given is."""
        if (device := device_of(part)).type != "meta":
            for name, table in self.tables().items():
                self._set_table(name, table.to(device))

    @internal
    def tables_to_buffers(self) -> None:
        """For a copy that is exported: TorchScript moves only buffers to a device."""
        for name, table in self.tables().items():
            del vars(self)[name]
            self.register_buffer(name, table, persistent=False)
        self._table_names = ()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for name, table in self.tables().items():
            if (device := fn(table.new_empty(0)).device).type != "meta":
                self._set_table(name, table.to(device))
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "pickle_version": PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("pickle_version", 1)
        if version > PICKLE_VERSION:
            raise ValueError(f"a module of pickle version {version} needs a newer torchsnap")
        super().__setstate__(state)
        if version == 1:
            self._table_names = ()
            for name in _TABLES_OF_VERSION_1:
                if (table := self._buffers.pop(name, None)) is not None:
                    self._non_persistent_buffers_set.discard(name)
                    self._set_table("_atomic_numbers" if name == "_known" else name, table)
            self._upgrade_version_1()
        if version <= 2:
            self._upgrade_version_2()

    def _upgrade_version_1(self) -> None:
        """Gives a module that was pickled at version 1 the attributes of version 2."""

    def _upgrade_version_2(self) -> None:
        """Gives a module that was pickled at version 2 the attributes of version 3."""

    def _rename(self, **new_names: str) -> None:
        """For an upgrade: renames attributes."""
        for old, new in new_names.items():
            vars(self)[new] = vars(self).pop(old)


class Float64Module(StoredModule):
    """Keeps its own numbers in float64 through `.float()`; the input decides the precision."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keep_dtype(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            return result if result.dtype == tensor.dtype else tensor.to(result.device)

        return super()._apply(keep_dtype, recurse)


class ElementModule(StoredModule):
    """A module over some chemical elements, with a finite range.

    Attributes:
        elements: chemical symbols, in the order of the types.
        validate: set to False to skip the checks of element and index values on a GPU, each of
            which waits for the device. They always run on the CPU.
    """

    _read_only: ClassVar[tuple[str, ...]] = ("elements",)
    elements: list[str]
    _atomic_numbers: Tensor

    def __init__(self, elements: str | Iterable[str | int], cutoff: float = 0.0) -> None:
        super().__init__()
        self.elements = _ReadOnlyList(arguments.symbols(elements))
        self.validate = True
        self._cutoff = cutoff
        numbers = [atomic_numbers[symbol] for symbol in self.elements]
        self._set_table("_atomic_numbers", torch.tensor(numbers, device="cpu"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"elements": _ReadOnlyList(state["elements"])})

    @property
    def cutoff(self) -> float:
        """The largest distance at which a neighbour can count, in Angstrom."""
        return self.search_radius()

    @internal
    def types_of(self, numbers: Tensor) -> Tensor:
        """The position of each atomic number among the elements."""
        numbers = as_indices("numbers", numbers)
        known = self._atomic_numbers.to(numbers.device)
        return torch.ops.torchsnap.element_types(numbers, known, self.validate)

    @internal
    def search_radius(self) -> float:
        """`cutoff` as a method, which a scripted module has too."""
        return self._cutoff


def device_of(module: nn.Module) -> torch.device:
    """Where a module's tensors are. Any that were left on the CPU do not count."""
    stored = (part for part in module.modules() if isinstance(part, StoredModule))
    tables = (table for part in stored for table in part.tables().values())
    tensors = itertools.chain(tables, module.buffers(), module.parameters())
    return next((tensor.device for tensor in tensors if not tensor.is_cpu), torch.device("cpu"))


def _own_dtypes(module: nn.Module) -> Iterator[torch.dtype]:
    if not isinstance(module, Float64Module):
        tensors = itertools.chain(module.parameters(recurse=False), module.buffers(recurse=False))
        yield from (tensor.dtype for tensor in tensors if tensor.is_floating_point())
        for part in module.children():
            yield from _own_dtypes(part)


def own_dtype(module: nn.Module) -> torch.dtype | None:
    """float32 or float64, if a user's layers are all in that. Ours take either, and do not count."""
    dtypes = set(_own_dtypes(module))
    return dtypes.pop() if dtypes in ({torch.float32}, {torch.float64}) else None


def uncompiled(module: Any) -> Any:
    """The module behind what `torch.compile` returned; anything else as it is."""
    return getattr(module, "_orig_mod", module)


@contextlib.contextmanager
def evaluating(module: Any) -> Iterator[None]:
    """Switches off dropout and the like, and then gives each part of the module its mode back."""
    parts = module.modules() if isinstance(module, nn.Module) else ()
    training = [part for part in parts if part.training]
    for part in training:
        part.training = False
    try:
        yield
    finally:
        for part in training:
            part.training = True


def copy_of(module: _Module) -> _Module:
    """A deep copy. A model may keep results of its last call, which torch refuses to copy as they are."""
    kept = (value for part in module.modules() for value in vars(part).values())
    detached = {id(x): x.detach() for x in kept if isinstance(x, Tensor) and not x.is_leaf}
    return copy.deepcopy(module, detached)

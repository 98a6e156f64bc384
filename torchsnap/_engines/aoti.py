"""A potential as an AOTInductor package: machine code, for MD engines without TorchScript."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import torch
from ase import Atoms
from ase.data import atomic_numbers
from torch import Tensor, nn

from .._common.errors import FormatError
from .._common.paths import FilePath
from .._common.structures import complete_structures, from_ase
from .._common.torch_versions import PACKAGES_STOP_AT_ERRORS, portable_code_options
from .._descriptors.module import device_of
from .._descriptors.neighbors import Graph, group_edges, search
from .._potentials.energy_model import EnergyModel
from .._potentials.potential import Potential
from .._version import __version__
from .tracing import Traced

FORMAT_VERSION = 2
_OUTPUTS = ("energy", "energies", "forces", "stress")


class _Entry(nn.Module):
    """One function of a potential, as the module that torch.export wants."""

    def __init__(self, potential: EnergyModel, function: Callable[..., Any]) -> None:
        super().__init__()
        self.potential, self._function = potential, function

    def forward(self, *inputs: Tensor) -> Any:
        return self._function(*inputs)


def _entries(model: EnergyModel, like: Tensor, hops: int) -> dict[str, _Entry]:
    """The functions of the package, by name."""
    energy = Traced(model, with_gradient=True) if model.has_users_code() else model

    def graph_of(numbers: Tensor, offsets: Tensor, neighbors: Tensor) -> Graph:
        # With an order it counts as a caller's own list, which may reach past the cutoff.
        types, order = energy.types_of(numbers), torch.arange(neighbors.size(0), device=like.device)
        return Graph(offsets, order, neighbors, types, types, False)

    def from_edges(vectors: Tensor, *listed: Tensor) -> Any:
        return energy.edge_energies(vectors, graph_of(*listed))

    functions: dict[str, Callable[..., Any]] = {
        "model": lambda *structures: tuple(energy(*structures).values()),
        "from_list": lambda *listed: energy.from_list(*listed, False),  # type: ignore[call-arg]
    }
    if hops:
        functions["from_edges"] = from_edges
    if isinstance(energy, Potential):
        functions |= _native_functions(energy, like)
    entries = {name: _Entry(energy, function) for name, function in functions.items()}
    if isinstance(model, Potential) and model.has_grade():
        entries["grade_from_list"] = _Entry(model, model.grade_from_list)
        if hops:
            entries["grade_from_edges"] = _Entry(
                model, lambda vectors, *listed: model.edge_grades(vectors, graph_of(*listed))
            )
    return entries


def _native_functions(potential: Potential, like: Tensor) -> dict[str, Callable[..., Any]]:
    """While it is traced, a potential would go step by step. So its one op is called here."""
    if (terms := potential.native_terms([like], True)) is None:
        return {}
    ranges = potential.native_ranges()
    known = torch.tensor(
        [atomic_numbers[symbol] for symbol in potential.elements], device=like.device
    )
    ops = torch.ops.torchsnap
    checked = terms._replace(parameters=[tensor.contiguous() for tensor in terms.parameters])
    unchecked = checked._replace(validate=False)
    return {
        "model": lambda *given: ops.potential(*given, None, None, None, known, ranges, *checked),
        "from_list": lambda *given: ops.potential_listed(*given, False, known, ranges, *unchecked),
    }


def _examples(symbol: str, device: torch.device) -> dict[str, tuple[Tensor, ...]]:
    """Inputs for each function. No two sizes are equal, or tracing might tie them."""
    chain = Atoms([symbol] * 5, [(1.5 * index, 0, 0) for index in range(5)])
    structures = from_ase([chain, chain[:2]], device=device)
    positions, numbers = structures[:2]
    offsets, neighbors = (
        structures.batch.new_tensor(v) for v in ([0, 2, 4, 6, 8, 9], [1, 2, 0, 2, 1, 3, 2, 4, 3])
    )
    listed = positions, numbers, offsets, neighbors
    on_edges = positions.new_ones(len(neighbors), 3), numbers[:5].clone(), offsets, neighbors
    return {
        "model": tuple(structures),
        "from_list": listed,
        "grade_from_list": listed,
        "from_edges": on_edges,
        "grade_from_edges": on_edges,
    }


def write_package(potential: EnergyModel, path: Path, hops: int) -> None:
    """Compiles a frozen model for the device that it is on."""
    from torch._inductor import aot_compile
    from torch._inductor.package import package_aoti

    device = device_of(potential)
    examples = _examples(potential.elements[0], device)
    header = {
        "torchsnap_format": FORMAT_VERSION,
        "torchsnap_version": __version__,
        "device": device.type,
        "elements": " ".join(potential.elements),
        "atomic_numbers": " ".join(str(atomic_numbers[symbol]) for symbol in potential.elements),
        "cutoff": potential.cutoff,
        "units": "metal",
        "has_grade": int(potential.has_grade()),
        "hops": hops,
    }
    options = {
        "aot_inductor.package": True,
        "aot_inductor.metadata": {name: str(value) for name, value in header.items()},
        # The op library chooses its instruction set where it runs. This code is to run anywhere too.
        **portable_code_options(),
        # That step takes several hops for a cycle.
        "reorder_for_peak_memory": False,
    }
    files: dict[str, Any] = {}
    for name, entry in _entries(potential, examples["model"][0], hops).items():
        inputs = examples[name]
        sizes = (tuple({0: torch.export.Dim.DYNAMIC} for _ in inputs),)
        program = torch.export.export(entry, inputs, dynamic_shapes=sizes)
        files[name] = aot_compile(program.module(check_guards=False), inputs, options=dict(options))
    package_aoti(str(path), files)


def _read_header(path: FilePath) -> dict[str, str]:
    try:
        with zipfile.ZipFile(path) as archive:
            name = next(
                n
                for n in archive.namelist()
                if "/model/" in n and n.endswith("wrapper_metadata.json")
            )
            header: dict[str, str] = json.loads(archive.read(name))
            version, damaged = int(header["torchsnap_format"]), archive.testzip()
    except (zipfile.BadZipFile, StopIteration, ValueError, KeyError) as error:
        raise FormatError(
            f"{path}: this is no package from torchsnap export, or a damaged one"
        ) from error
    if damaged is not None:
        raise FormatError(f"{path}: the package is damaged, in {damaged}")
    if version > FORMAT_VERSION:
        raise FormatError(f"{path}: format version {version} needs a newer torchsnap")
    return header


class CompiledPotential(nn.Module):
    """A loaded package, which is called like a `Potential`. It computes in float64, without autograd."""

    _known: Tensor

    def __init__(self, path: FilePath) -> None:
        super().__init__()
        header = _read_header(path)
        self.format_version = int(header["torchsnap_format"])
        self.units = header["units"]
        self.elements = header["elements"].split()
        self.cutoff = float(header["cutoff"])
        self.atomic_numbers = [int(word) for word in header["atomic_numbers"].split()]
        self._path = Path(path).resolve()
        self._names = ["model", "from_list"] + ["grade_from_list"] * (header["has_grade"] == "1")
        self.hops = int(header.get("hops", 0))
        if self.hops > 0:
            self._names += ["from_edges"] + ["grade_from_edges"] * (header["has_grade"] == "1")
        self._device = torch.device(header["device"])
        self._load_entries()
        self.register_buffer(
            "_known", torch.tensor(self.atomic_numbers, device=self._device), persistent=False
        )
        self._device = self._known.device

    def _load_entries(self) -> None:
        load = torch._C._aoti.AOTIModelPackageLoader  # noqa: SLF001 (what torch's own loader wraps)
        index = -1 if self._device.index is None else self._device.index  # -1 is the current GPU
        try:
            self._entries = {
                name: load(str(self._path), name, False, 1, index) for name in self._names
            }
        except RuntimeError as error:
            raise FormatError(f"{self._path}: torch cannot load the package: {error}") from error

    def _require_own_kind(self, device: torch.device) -> None:
        if device.type != self._device.type:
            raise ValueError(
                f"{self._path.name} was compiled for {self._device.type}, and cannot compute on "
                f"{device}. Export it again with --device {device.type}, or as TorchScript"
            )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        device = fn(self._known).device
        self._require_own_kind(device)
        if device != self._device:  # the package's constants are on the GPU that it was loaded for
            self._device = device
            self._load_entries()
        return super()._apply(fn, recurse)

    def _run(self, name: str, *inputs: Tensor) -> list[Tensor]:
        """The compiled code checks nothing of its input's form."""
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
            raise ValueError(
                "an AOTInductor package has no autograd; its forces and stress are outputs"
            )
        if not inputs[0].is_cpu:
            self._require_own_kind(inputs[0].device)
        moved = [
            tensor.to(self._device, torch.float64 if tensor.is_floating_point() else None)
            for tensor in inputs
        ]
        results = self._entries[name].run([tensor.contiguous() for tensor in moved])
        return [result.to(inputs[0]) for result in results]

    def _types_of(self, numbers: Tensor) -> Tensor:
        return torch.ops.torchsnap.element_types(numbers, self._known.to(numbers.device), True)

    def forward(
        self,
        positions: Tensor,
        numbers: Tensor,
        cell: Tensor | None = None,
        pbc: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> dict[str, Tensor]:
        structures = complete_structures(positions, numbers, cell, pbc, batch)

        def check() -> None:
            search(structures, self._types_of(structures.numbers), self.cutoff)

        if not PACKAGES_STOP_AT_ERRORS:
            check()
        try:
            return dict(zip(_OUTPUTS, self._run("model", *structures), strict=True))
        except RuntimeError:
            check()  # since an op's message does not get out of the package
            raise

    def _on_edges(
        self, name: str, vectors: Tensor, numbers: Tensor, offsets: Tensor, neighbors: Tensor
    ) -> list[Tensor]:
        """Puts every centre at the origin, and gives each edge a ghost of its own."""
        count = len(offsets) - 1
        positions = torch.cat([vectors.new_zeros(count, 3), vectors])
        ghosts = torch.arange(count, len(positions), device=vectors.device)
        return self._run(
            name, positions, torch.cat([numbers[:count], numbers[neighbors]]), offsets, ghosts
        )

    def from_edges(
        self, vectors: Tensor, edge_index: Tensor, numbers: Tensor, centres: int | None = None
    ) -> dict[str, Tensor]:
        count = len(numbers) if centres is None else centres
        numbers = numbers.long()
        graph = group_edges(vectors, edge_index, self._types_of(numbers), count, True)
        order = graph.order
        listed = vectors[order], numbers, graph.offsets, graph.neighbors[order]
        if self.hops == 0:
            energies, forces, _ = self._on_edges("from_list", *listed)
            gradient = -forces[count:]
        elif count == len(numbers):
            energies, gradient = self._run("from_edges", *listed)
        else:
            raise ValueError(
                "this model passes values between atoms, so every atom must be a centre"
            )
        return {
            "energies": energies,
            "gradient": torch.empty_like(vectors).index_put((order,), gradient),
        }

    def from_list(
        self, positions: Tensor, numbers: Tensor, offsets: Tensor, neighbors: Tensor
    ) -> list[Tensor]:
        return self._run("from_list", positions, numbers, offsets, neighbors)

    def has_grade(self) -> bool:
        return "grade_from_list" in self._entries

    def grade(
        self,
        positions: Tensor,
        numbers: Tensor,
        cell: Tensor | None = None,
        pbc: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> Tensor:
        if not self.has_grade():
            raise ValueError("only a potential from one of torchsnap's fits has a grade")
        structures = complete_structures(positions.detach().double(), numbers, cell, pbc, batch)
        vectors, graph, _ = search(structures, self._types_of(structures.numbers), self.cutoff)
        listed = vectors, structures.numbers, graph.offsets, graph.neighbors
        if self.hops > 0:
            (grades,) = self._run("grade_from_edges", *listed)
        else:
            (grades,) = self._on_edges("grade_from_list", *listed)
        return grades.to(positions.dtype)

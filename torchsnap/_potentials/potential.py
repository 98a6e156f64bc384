"""A descriptor and a model, joined into an interatomic potential."""

import inspect
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

from .._common import arguments
from .._common.autograd_state import is_autocasting, wants_derivative
from .._common.internal import internal
from .._common.structures import check_vectors, on_device
from .._descriptors.atom_descriptor import AtomDescriptor, require_atom_descriptor
from .._descriptors.edges import Edges
from .._descriptors.module import device_of, uncompiled
from .._descriptors.neighbors import Graph, edges_within
from .._native.kernel_arguments import PotentialArguments
from .core import CoreRepulsion
from .energy_model import EnergyModel
from .grade import Grade
from .models.base import ElementwiseModel, is_plain_model
from .models.polynomial import Linear, Quadratic
from .uncertainty import Uncertainty
from .zbl import ZBL


def _takes_types(model: nn.Module) -> bool:
    if isinstance(model, torch.jit.ScriptModule):
        return len(model.forward.schema.arguments) > 2  # type: ignore[attr-defined]
    return any(
        parameter.name == "types" or parameter.default is parameter.empty
        for parameter in list(inspect.signature(model.forward).parameters.values())[1:2]
    )


class Potential(EnergyModel):
    """Predicts energy, forces and stress, from a descriptor and a model of each atom's energy.

    Forces do not go through autograd, so they are there under `no_grad`. With gradients enabled,
    every output is differentiable by the parameters, and by positions and cell if those ask for it.
    Without that, one native call does everything, which is faster. For a model in which atoms
    exchange values, or that has several descriptors, subclass `EnergyModel` instead.

    Args:
        descriptor: a `SNAPDescriptor` or an `ACEDescriptor`.
        model: one of `torchsnap.models`, or a module that maps features [N, K], and optionally
            types [N], to energies [N] or [N, 1]. A module of your own computes in its own dtype.
        zbl: a `models.ZBL`, or its (inner, outer) in Angstrom for every pair of elements.
        core: a `models.CoreRepulsion`, which replaces the model at short range.

    Example:
        >>> snap = ts.SNAPDescriptor(["W"], rcutfac=4.7, twojmax=4)
        >>> potential = ts.Potential(snap, ts.models.MLP(snap))
        >>> potential(*ts.from_ase(bulk("W", cubic=True)))["forces"].shape
        torch.Size([2, 3])
    """

    # Constants, so that TorchScript compiles only the branches that suit the model.
    __constants__ = (
        "_model_gives_beta",
        "_model_is_linear",
        "_model_is_quadratic",
        "_model_takes_types",
    )
    _open_methods = ()
    _instead = "Give it a model of your own, or subclass ts.EnergyModel and write atomic_energies"
    _model_dtype: Tensor
    if TYPE_CHECKING:  # TorchScript would take this for the attribute's exact type
        model: nn.Module

    def __init__(
        self,
        descriptor: AtomDescriptor,
        model: nn.Module,
        zbl: ZBL | tuple[float, float] | None = None,
        core: CoreRepulsion | None = None,
    ) -> None:
        require_atom_descriptor(descriptor)
        arguments.require_type("model", model, nn.Module, "a torch module")
        # `edge_cutoff` follows the descriptor's, which may be learned; this one only has to be valid.
        super().__init__(descriptor.elements, 1.0)
        self.descriptor = descriptor
        self.model = model
        self.zbl = zbl
        self.core = core
        self.follow_device(descriptor)
        self._uncertainty: Uncertainty | None = None
        self._grade: Grade | None = None

    def atomic_energies(self, edges: Edges) -> Tensor:
        """The model's energy [centres] of each atom in eV, before ZBL and the core are applied.

        Args:
            edges: found with the descriptor's cutoff, or a longer one.
        """
        return self.energies_from_features(
            self.descriptor.describe(edges), self.types_of(edges.numbers)
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "descriptor":
            self._require_own_elements(name, value)
        elif name == "model" and isinstance(value, ElementwiseModel):
            wanted = self.descriptor.num_features, len(self.elements)
            if (value.num_features, value.num_elements) != wanted:
                raise ValueError(
                    f"model is for {value.num_features} features and {value.num_elements} elements, "
                    f"but the descriptor has {wanted[0]} and {wanted[1]}"
                )
        if name == "model" and (device := device_of(self.descriptor)).type not in ("cpu", "meta"):
            value.to(device)
        super().__setattr__(name, value)
        if name == "model":
            self._classify_model()

    def _classify_model(self) -> None:
        model = uncompiled(self.model)
        self._model_gives_beta = is_plain_model(model)
        self._model_is_linear = self._model_gives_beta and isinstance(model, Linear)
        self._model_is_quadratic = isinstance(model, Quadratic)
        self._model_takes_types = _takes_types(model)
        self._is_checked = False
        # TorchScript cannot look at the model's parameters, but this follows their casts.
        like = self._model_parameter(torch.empty(0, dtype=torch.float64))
        self.register_buffer("_model_dtype", like.new_empty(0), persistent=False)

    def _model_parameter(self, fallback: Tensor) -> Tensor:
        """A tensor with the dtype that the model computes in."""
        return next((p for p in self.model.parameters() if p.is_floating_point()), fallback)

    def __prepare_scriptable__(self) -> Self:
        return self

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *positional: Any) -> None:
        if any(key.startswith(f"{prefix}model.") for key in state_dict):
            self.forget_fit()
        if (factor := state_dict.get(f"{prefix}_uncertainty.factor")) is not None:
            self.set_uncertainty(factor.detach().to(device_of(self), torch.float64, copy=True))
        if (inverse := state_dict.get(f"{prefix}_grade.inverse")) is not None:
            self.set_grade(inverse.detach().to(device_of(self), torch.float64, copy=True))
        super()._load_from_state_dict(state_dict, prefix, *positional)

    def _upgrade_version_1(self) -> None:
        super()._upgrade_version_1()
        self.core = self._grade = None
        self._classify_model()

    def _upgrade_version_2(self) -> None:
        super()._upgrade_version_2()
        zbl = self._modules.pop("zbl", None) or vars(self).pop("zbl", None)
        self._additive_terms = nn.ModuleList([] if zbl is None else [zbl])
        self.provenance = None

    @internal
    def forget_fit(self) -> None:
        self._uncertainty = self._grade = self.provenance = None

    @internal
    def set_uncertainty(self, factor: Tensor | None) -> None:
        """Attaches what a linear fit knows of its coefficients' covariance, or drops it."""
        self._uncertainty = None if factor is None else Uncertainty(factor)

    @torch.jit.export
    def uncertainty(
        self,
        positions: Tensor,
        numbers: Tensor,
        cell: Tensor | None = None,
        pbc: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> Tensor:
        """The standard error [N] of each atom's energy, in eV; large outside the training data.

        Args:
            positions: [N, 3], in Angstrom; float32 or float64.
            numbers: [N], atomic numbers.
            cell: [3, 3] or [S, 3, 3], lattice vectors in rows, in Angstrom.
            pbc: [3] or [S, 3]; by default periodic if there is a cell.
            batch: [N], each atom's structure among S.
        """
        if self._uncertainty is None:
            raise ValueError("only a potential from a linear or quadratic fit has an uncertainty")
        else:
            if not torch.jit.is_scripting() and is_autocasting(positions):
                with torch.autocast(positions.device.type, enabled=False):
                    return self.uncertainty(positions, numbers, cell, pbc, batch)
            features = self.descriptor(positions, numbers, cell, pbc, batch)
            return self._uncertainty(features, self.types_of(numbers), self._model_is_quadratic)

    @torch.jit.export
    def grade(
        self,
        positions: Tensor,
        numbers: Tensor,
        cell: Tensor | None = None,
        pbc: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> Tensor:
        """The extrapolation grade [N] of each atom: at most about 1 within the training data.

        Args:
            positions: [N, 3], in Angstrom; float32 or float64.
            numbers: [N], atomic numbers.
            cell: [3, 3] or [S, 3, 3], lattice vectors in rows, in Angstrom.
            pbc: [3] or [S, 3]; by default periodic if there is a cell.
            batch: [N], each atom's structure among S.
        """
        check_vectors("positions", positions)
        # The active set magnifies errors in the features, so they are always float64.
        features = self.descriptor(positions.detach().double(), numbers, cell, pbc, batch)
        return self.grade_of_features(features.detach(), self.types_of(numbers)).to(positions.dtype)

    @internal
    def grade_of_features(self, features: Tensor, types: Tensor) -> Tensor:
        """`grade`, from float64 features."""
        if self._grade is None:
            raise ValueError("only a potential from one of torchsnap's fits has a grade")
        else:
            return self._grade(features, types)

    @internal
    def has_grade(self) -> bool:
        return self._grade is not None

    @internal
    def set_grade(self, inverse: Tensor | None) -> None:
        """Attaches the inverse of each element's active set, or drops it."""
        self._grade = None if inverse is None else Grade(inverse)

    @internal
    def active_inverse(self) -> Tensor:
        """What `set_grade` was given."""
        if self._grade is None:
            raise ValueError("only a potential from one of torchsnap's fits has a grade")
        return self._grade.inverse

    @internal
    def edge_cutoff(self) -> float:
        return self.descriptor.search_radius()

    @internal
    def has_users_code(self) -> bool:
        return not self._model_gives_beta

    @internal
    def native_terms(self, inputs: list[Tensor], validate: bool) -> PotentialArguments | None:
        if self._model_gives_beta:
            readout = self.model.readout()  # type: ignore[operator]
            if readout is None or torch.compiler.is_compiling():
                return None
            # The ops have room for one added term.
            if len(self._additive_terms) > 1 or wants_derivative(inputs + readout.parameters):
                return None
            kernel, device = self.descriptor.whole_kernel(inputs[0]), inputs[0].device
            if kernel is None:
                return None
            mixing = kernel.mixing
            if mixing is not None and wants_derivative([mixing]):
                return None
            added: Tensor | None = None
            for term in self._additive_terms:
                added = term.definition(device)  # type: ignore[operator]
            core: Tensor | None = None
            core_table: Tensor | None = None
            if self.core is not None:
                core, core_table = self.core.native_term(inputs[0])
            return PotentialArguments(
                on_device(kernel.definition, device),
                mixing,
                added,
                core,
                core_table,
                readout.form,
                readout.parameters,
                validate,
            )
        else:
            return None

    @internal
    def grade_from_list(
        self, positions: Tensor, numbers: Tensor, offsets: Tensor, neighbors: Tensor
    ) -> Tensor:
        """The grade of each centre of an MD engine's list."""
        vectors, graph = edges_within(
            positions, self.types_of(numbers), offsets, neighbors, self.search_radius()
        )
        return self.edge_grades(vectors, graph)

    @internal
    def edge_grades(self, vectors: Tensor, graph: Graph) -> Tensor:
        """The grade of each centre, from float64 vectors."""
        features = self.descriptor.edge_features(vectors, graph)
        return self.grade_of_features(features, graph.centre_types)

    @internal
    def bare_energies(self, vectors: Tensor, graph: Graph) -> Tensor:
        return self.energies_from_features(
            self.descriptor.edge_features(vectors, graph), graph.centre_types
        )

    @internal
    def bare_gradient(
        self, vectors: Tensor, graph: Graph, shares: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Our models give dE/dB, so the descriptor's own gradient takes the place of autograd."""
        if self._model_gives_beta:
            types = graph.centre_types
            if self._model_is_linear:  # noqa: SIM102 (TorchScript compiles only the branch in force)
                if shares is None:
                    bias, beta = self.model.coefficients(types, vectors)  # type: ignore[operator]
                    values, gradient = self.descriptor.edge_linear(vectors, graph, beta)
                    return values + bias, gradient
            features, kept = self.descriptor.edge_forward(vectors, graph)
            energies, beta = self.model.energy_and_beta(features, types)  # type: ignore[operator]
            beta = beta if shares is None else beta * shares.unsqueeze(1)
            return energies, self.descriptor.edge_gradient(vectors, graph, kept, beta)
        else:
            return self._by_autograd(vectors, graph, shares)

    def _has_far_edges(self, graph: Graph) -> bool:
        return False  # the kernels pass over them

    def _in_own_dtype(self, vectors: Tensor) -> Tensor:
        return vectors  # only the features are cast

    @internal
    def energies_from_features(self, features: Tensor, types: Tensor) -> Tensor:
        """The model's energies [N]. A user's module computes in its own dtype."""
        if self._model_gives_beta:
            return self.model(features, types)
        else:
            if torch.jit.is_scripting():  # noqa: SIM108 (as above)
                like = self._model_dtype
            else:
                like = self._model_parameter(features)
            if self._model_takes_types:
                energies = self.model(features.to(like.dtype), types)
            else:
                energies = self.model(features.to(like.dtype))
            if energies.numel() != features.size(0):
                raise ValueError(
                    f"model must return one energy for each of {features.size(0)} atoms, "
                    f"got shape {list(energies.shape)}"
                )
            return energies.reshape(-1).to(features.dtype)

    @internal
    def lone_features(self, like: Tensor) -> Tensor:
        """The features of an isolated atom of each element, with the dtype and device of `like`."""
        return self.descriptor.lone_features(like, self._lone_atoms(like))

    @internal
    def lone_energies(self, like: Tensor) -> Tensor:
        types = torch.arange(len(self.elements), device=like.device)
        return self.energies_from_features(self.lone_features(like), types)


def require_potential(potential: object) -> None:
    """Raises unless this is a `Potential` itself."""
    arguments.require_type("potential", potential, Potential, "a Potential")

"""An input file's descriptor, reference and data, and its solvers."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._common.errors import blamed_on
from ..._common.paths import FilePath
from ..._descriptors import quadratic
from ..._descriptors.ace.descriptor import ACEDescriptor
from ..._descriptors.ace.fitsnap_basis import in_fitsnaps_form
from ..._descriptors.atom_descriptor import AtomDescriptor
from ..._descriptors.snap.descriptor import SNAPDescriptor
from ..._descriptors.snap.stages import momenta
from ..._formats.fitsnap.descriptors import Ace, Bispectrum
from ..._formats.fitsnap.job import FitsnapInput, Network, read_fitsnap_input
from ..._potentials.models.network import MLP
from ..._potentials.potential import Potential
from ..._potentials.zbl import ZBL
from ..._storage.from_lammps import zbl_of
from ..._storage.load_save import load
from .._data import Sample, Weights
from .._design import DesignMatrix
from .._least_squares import RidgePath, squared_residual
from .._linear_problem import LinearProblem
from .._network import fit_network
from .._network_init import standardize_network
from .data import read_samples


@dataclass
class FitsnapJob:
    """A descriptor, a reference, and data that carries its weights.

    After an ANL fit, `posterior` has the mean and the covariance of the design's coefficients.
    """

    settings: FitsnapInput
    descriptor: AtomDescriptor
    reference: ZBL | None
    training: list[Sample]
    testing: list[Sample]
    posterior: tuple[Tensor, Tensor] | None = None

    def design(self) -> DesignMatrix:
        form = self.settings.descriptor
        if isinstance(form, Ace):
            return DesignMatrix(self.descriptor, False, form.constants, self.reference)
        return DesignMatrix(
            self.descriptor, form.quadratic, not self.descriptor.bzeroflag, self.reference
        )

    def fit(self, progress: bool = False, checkpoint: FilePath | None = None) -> Potential:
        if self.settings.only_test:
            ending = ".yace" if isinstance(self.descriptor, ACEDescriptor) else ".snapcoeff"
            potential = load(self.settings.path.with_name(self.settings.potential_name + ending))
            potential.zbl = self.reference
            return potential.to(self.design().device)
        if self.settings.solver.network is not None:
            return self._train(self.settings.solver.network, progress, checkpoint)
        return self._solve(progress)

    def _kept_columns(self, design: DesignMatrix) -> Tensor:
        """1 or 0 for each column: an element uses no component past its own twojmax."""
        kept = torch.ones(design.columns, dtype=torch.float64)
        form = self.settings.descriptor
        if isinstance(form, Bispectrum) and len(set(form.twojmax)) > 1:
            highest = torch.tensor([max(triple) for triple in momenta(max(form.twojmax))])
            used = (highest <= torch.tensor(form.twojmax).unsqueeze(1)).double()
            used = quadratic.expand(used) if form.quadratic else used
            kept[design.free : -1] = used.flatten().sign()
        return kept.to(design.device)

    @torch.no_grad()
    def _solve(self, progress: bool) -> Potential:
        design, solver = self.design(), self.settings.solver
        problem = LinearProblem(self.descriptor, design, self.training, Weights(), {}, 1, progress)
        kept = self._kept_columns(design)
        factor = problem.factors[0] = problem.factors[0] * kept
        path = RidgePath(factor, design.free)
        coefficients = path.solve(0)
        if solver.name != "svd":
            # FitSNAP penalises the constants too, and leaves the columns unscaled.
            system = factor[:, :-1].t() @ factor if solver.transposed else factor
            left, values, right = torch.linalg.svd(system[:, :-1], full_matrices=False)
            shrunk = torch.where(values > 1e-13 * values[0], 1 / (values**2 + solver.penalty), 0.0)
            coefficients = right.t() @ (shrunk * values * (left.t() @ system[:, -1]))
            if solver.name == "anl":
                variance = squared_residual(factor, coefficients) / max(
                    problem.counts[0] - len(values) - 2, 1
                )
                self.posterior = coefficients, variance * (right.t() * shrunk) @ right
        return problem.potential(coefficients * kept[:-1], path, 0)

    def _train(self, network: Network, progress: bool, checkpoint: FilePath | None) -> Potential:
        form = self.settings.descriptor
        if isinstance(form, Bispectrum) and (form.quadratic or len(set(form.twojmax)) > 1):
            raise ValueError(f"{self.settings.path}: a network takes linear SNAP with one twojmax")
        # FitSNAP's loss is a mean over structures plus one over force components, with plain weights.
        components = 3 * np.mean([len(sample.atoms) for sample in self.training])

        def weighted(sample: Sample) -> Sample:
            assert sample.weights is not None
            energy, forces = network.weights or (sample.weights.energy, sample.weights.forces)
            uses = self.settings.uses
            roots = (
                math.sqrt(energy * components) if uses[0] else 0,
                math.sqrt(forces) if uses[1] else 0,
            )
            return dataclasses.replace(sample, weights=Weights(*roots, 0))

        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            model = MLP(self.descriptor, hidden=network.hidden, activation="softplus")
        potential = Potential(self.descriptor, model, self.reference).to(self.design().device)
        standardize_network(potential, model, self.training)
        hooks = []
        if network.is_shared:
            # Copies that start alike and get the same gradients stay alike.
            for values in (model.offset, model.scale, *list(model.parameters())[-2:-1]):
                values.data[:] = values.data.mean(0)
            for parameter in model.parameters():
                parameter.data[1:] = parameter.data[0]
                hooks.append(parameter.register_hook(lambda grad: grad.sum(0).expand_as(grad)))
        fit_network(
            potential,
            map(weighted, self.training),
            validation=map(weighted, self.testing),
            epochs=network.epochs,
            batch_size=network.batch_size,
            learning_rate=network.learning_rate,
            standardize=False,
            checkpoint=checkpoint,
            progress=progress,
        )
        for hook in hooks:
            hook.remove()
        return potential


def _descriptor(form: Ace | Bispectrum) -> AtomDescriptor:
    if isinstance(form, Bispectrum):
        with form.settings.blame():
            return SNAPDescriptor(**form.settings.arguments)
    with blamed_on(form.place):
        spec = ACEDescriptor(**form.arguments).spec
        functions = [in_fitsnaps_form(spec.functions[0], form.wigner)] * len(spec.elements)
        return ACEDescriptor.from_spec(dataclasses.replace(spec, functions=functions))


def read_job(path: FilePath, device: torch.device | str = "cpu") -> FitsnapJob:
    """Reads the input and its data."""
    settings = read_fitsnap_input(path)
    descriptor = _descriptor(settings.descriptor).to(device)
    elements = descriptor.elements
    zbl = None if settings.reference is None else zbl_of(settings.reference, elements, elements)
    training, testing = read_samples(settings)
    if (network := settings.solver.network) and network.training_fraction is not None:
        every = training + testing
        shuffled = [every[index] for index in np.random.default_rng(0).permutation(len(every))]
        count = max(1, round(network.training_fraction * len(every)))
        training, testing = shuffled[:count], shuffled[count:]
    if not training and not settings.only_test:
        raise ValueError(f"{path}: no group has a structure to train on")
    return FitsnapJob(
        settings, descriptor, None if zbl is None else zbl.to(device), training, testing
    )

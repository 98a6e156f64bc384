"""An input file's descriptor, reference and data, and its solvers."""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._common.errors import blamed_on
from ..._common.paths import FilePath
from ..._common.randomness import seeded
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
from .._data.examination import ExaminedData, examine
from .._data.samples import Sample
from .._data.weights import Weights
from .._linear.design import DesignMatrix
from .._linear.least_squares import RidgePath, squared_residual
from .._linear.problem import LinearProblem
from .._provenance import provenance_of
from .._training.network import fit_network
from .._training.standardization import standardize_network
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

    @functools.cached_property
    def examined(self) -> ExaminedData:
        """The training data, with the weights that its solver uses."""
        return examine(map(self._weighted, self.training), elements=self.descriptor.elements)

    def _weighted(self, sample: Sample) -> Sample:
        if (network := self.settings.solver.network) is None:
            return sample
        assert sample.weights is not None
        energy, forces = network.weights or (sample.weights.energy, sample.weights.forces)
        uses_energy, uses_forces, _ = self.settings.uses
        # A network's loss is a mean over structures plus one over force components, with plain weights.
        weights = Weights(
            math.sqrt(energy * self._components) * uses_energy, math.sqrt(forces) * uses_forces, 0
        )
        return dataclasses.replace(sample, weights=weights)

    @functools.cached_property
    def _components(self) -> float:
        return float(3 * np.mean([len(sample.atoms) for sample in self.training]))

    def fit(self, progress: bool = False, checkpoint: FilePath | None = None) -> Potential:
        if self.settings.only_test:
            ending = ".yace" if isinstance(self.descriptor, ACEDescriptor) else ".snapcoeff"
            potential = load(self.settings.path.with_name(self.settings.potential_name + ending))
            assert isinstance(potential, Potential)
            potential.zbl = self.reference
            return potential.to(self.design().device)
        if self.settings.solver.network is not None:
            return self._train(self.settings.solver.network, progress, checkpoint)
        self.examined.examine_beside(self.testing, "test")
        return self._solve(progress)

    def _kept_columns(self, design: DesignMatrix) -> Tensor:
        """1 or 0 for each column, on the CPU like the factors: an element uses no component past its own twojmax."""
        kept = torch.ones(design.columns, dtype=torch.float64, device="cpu")
        form = self.settings.descriptor
        if isinstance(form, Bispectrum) and len(set(form.twojmax)) > 1:
            highest = kept.new_tensor([max(triple) for triple in momenta(max(form.twojmax))])
            used = (highest <= kept.new_tensor(form.twojmax).unsqueeze(1)).double()
            used = quadratic.expand(used) if form.quadratic else used
            kept[design.free : -1] = used.flatten().sign()
        return kept

    @torch.no_grad()
    def _solve(self, progress: bool) -> Potential:
        design, solver = self.design(), self.settings.solver
        problem = LinearProblem(self.descriptor, design, self.examined, None, None, 1, progress)
        kept = self._kept_columns(design)
        for part in (*problem.factors.folds, *problem.factors.shared):
            part *= kept
        factor = problem.factors.merged()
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
                    problem.factors.rows - len(values) - 2, 1
                )
                self.posterior = coefficients, variance * (right.t() * shrunk) @ right
        potential = problem.potential(coefficients * kept[:-1], path, 0)
        choices = {
            "input": self.settings.path.name,
            "solver": solver.name,
            "penalty": solver.penalty,
        }
        potential.provenance = provenance_of(
            "FitSNAP input", choices, self.settings.data.seed, problem.examiner, problem.data
        )
        return potential

    def _train(self, network: Network, progress: bool, checkpoint: FilePath | None) -> Potential:
        form = self.settings.descriptor
        if isinstance(form, Bispectrum) and (form.quadratic or len(set(form.twojmax)) > 1):
            raise ValueError(f"{self.settings.path}: a network takes linear SNAP with one twojmax")
        with seeded(0):
            model = MLP(self.descriptor, hidden=network.hidden, activation="softplus")
        potential = Potential(self.descriptor, model, self.reference).to(self.design().device)
        standardize_network(potential, model, self.examined.samples)
        hooks = []
        if network.is_shared:
            # Copies that start alike and get the same gradients stay alike.
            for values in (model.offset, model.scale, model.output_layer().bias):
                values.data[:] = values.data.mean(0)
            for parameter in model.parameters():
                parameter.data[1:] = parameter.data[0]
                hooks.append(parameter.register_hook(lambda grad: grad.sum(0).expand_as(grad)))
        fit_network(
            potential,
            self.examined,
            validation=map(self._weighted, self.testing),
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

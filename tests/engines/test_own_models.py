"""Users' own models, exported."""

import builtins
import re

import pytest
import torch
from ase import Atoms
from torch import Tensor, nn

import torchsnap as ts
from tests.support.helpers import (
    ELEMENTS,
    assert_near,
    assert_same_outputs,
    crystal,
    small_descriptor,
)
from tests.support.own_models import Charges, Messages, TwoLayers, with_terms

LEN = len
FRAMES = [crystal(), Atoms("W"), crystal(repeat=1), Atoms("WBe", [(0, 0, 0), (0, 0, 1.3)])]


class Formula(ts.EnergyModel):
    """Its energy is a function of the edges and of each atom's coordination."""

    def __init__(self, formula):
        super().__init__(ELEMENTS, 4.6)
        self.formula = formula

    def atomic_energies(self, edges):
        return self.formula(edges, edges.sum((4.6 - edges.vectors.norm(dim=1)) ** 2))


class Branching(ts.EnergyModel):
    def __init__(self):
        super().__init__(ELEMENTS, 4.6)

    def atomic_energies(self, edges: ts.Edges) -> Tensor:
        if len(edges.vectors) == 0:
            return edges.sum(edges.vectors).sum(1)
        return edges.sum((4.6 - torch.linalg.vector_norm(edges.vectors, dim=1)) ** 2).sqrt()


class Layers(ts.EnergyModel):
    """Usual layers in float32, on every kind of descriptor."""

    def __init__(self):
        super().__init__(ELEMENTS, 4.8)
        self.descriptors = nn.ModuleList(
            [
                small_descriptor("snap", trainable=True),
                small_descriptor("snap", twojmax=1, quadraticflag=1),
                small_descriptor("ace"),
                small_descriptor("ace", trainable=True),
            ]
        )
        width = sum(part.num_features for part in self.descriptors)
        self.head = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4), nn.GELU(), nn.Dropout(0.5)
        )

    def atomic_energies(self, edges):
        features = torch.cat([part.describe(edges) for part in self.descriptors], dim=-1)
        self.last = self.head(features)
        is_tungsten = edges.of_neighbors(edges.numbers) == 74
        pairs = torch.einsum("ei,ei->e", edges.vectors, edges.vectors)[is_tungsten]
        counted = torch.zeros(len(features)).index_add(0, edges.centres[is_tungsten], 1 / pairs)
        return self.last @ torch.tensor([1.0, 2.0, 3.0, 4.0]) + counted


@pytest.mark.parametrize(
    ("make", "hops", "tolerance"),
    [
        (lambda: with_terms(TwoLayers), 1, 1e-12),
        (lambda: with_terms(Messages), 2, 1e-12),
        (Branching, 0, 1e-12),
        (Layers, 1, 1e-5),
    ],
)
def test_torchscript_gives_the_models_numbers(make, hops, tolerance, tmp_path):
    model, structures = make().eval(), ts.from_ase(FRAMES[:1] + FRAMES[2:])
    expected = model(*structures)
    ts.export(model, tmp_path / "it.pt")
    exported = ts.load(tmp_path / "it.pt")
    assert (exported.hops, exported.format_version) == (hops, 3)
    for mode in (torch.no_grad, torch.inference_mode, torch.enable_grad):
        with mode():
            assert_same_outputs(exported(*structures), expected, tolerance)


@pytest.mark.slow
@pytest.mark.xdist_group("aoti")
def test_a_package_of_usual_layers(tmp_path):
    model = Layers().eval()
    ts.export(model, tmp_path / "it.pt2", format="aoti")
    exported, structures = ts.load(tmp_path / "it.pt2"), ts.from_ase(FRAMES)
    assert_same_outputs(exported(*structures), model(*structures), 1e-5)
    stresses = [ts.Calculator(it).get_property("stresses", crystal()) for it in (exported, model)]
    assert_near(*stresses, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [TwoLayers, Messages])
def test_metatomic(kind, tmp_path):
    calculators = pytest.importorskip("metatomic_ase")
    model, atoms = with_terms(kind), crystal()
    ts.export(model, tmp_path / "it.pt", format="metatomic")
    atoms.calc = calculators.MetatomicCalculator(
        str(tmp_path / "it.pt"), extensions_directory=tmp_path / "extensions"
    )
    for name in ("energy", "energies", "forces", "stress"):
        assert_near(
            atoms.calc.get_property(name, atoms),
            ts.Calculator(model).get_property(name, atoms),
            1e-10,
        )


@pytest.mark.parametrize("format", ["torchscript", "aoti"])
@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        (lambda edges, x: edges.sum(x[edges.neighbors]), "of_neighbors"),
        (lambda edges, x: x * edges.sum(edges.neighbors != edges.centres), "of_neighbors"),
        (lambda edges, x: (x - x.mean()) ** 2, "rest of its batch"),
        (lambda edges, x: x / x.max(), "rest of its batch"),
        (lambda edges, x: x / x.min(), "rest of its batch"),
        (lambda edges, x: x + edges.vectors.view(len(edges.vectors), -1)[:0].sum(), "a lone atom"),
        (lambda edges, x: x - 1 if len(edges.vectors) == 0 else x, "lone atom.*branch"),
        (lambda edges, x: x if len(x) < 1000 else 2 * x, "branch"),
        (lambda edges, x: torch.stack([value**2 for value in x]), "loops over atoms"),
        (lambda edges, x: x if x.max() < 1e9 else 2 * x, "branch"),
    ],
)
def test_what_would_be_wrong_in_an_engine_is_refused(formula, cause, format, tmp_path):
    with pytest.raises(ValueError) as refusal:
        ts.export(Formula(formula), tmp_path / ("it.pt2" if format == "aoti" else "it.pt"), format)
    assert re.search(cause, str(refusal.value).splitlines()[0])
    assert list(tmp_path.iterdir()) == []


class AllElectron(ts.EnergyModel):
    """TorchScript compiles it, but its constant has torch's default dtype."""

    def __init__(self):
        super().__init__(ELEMENTS, 4.6)

    def atomic_energies(self, edges: ts.Edges) -> Tensor:
        energies = torch.full([edges.numbers.size(0)], -45250.123456)
        squares = (4.6 - torch.linalg.vector_norm(edges.vectors, dim=1)) ** 2
        return energies.index_add(0, edges.centres, squares)


@pytest.fixture
def float64_by_default():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.mark.slow
@pytest.mark.usefixtures("float64_by_default")
def test_a_file_does_not_depend_on_the_default_dtype(tmp_path):
    structures = ts.from_ase(FRAMES)
    expected = AllElectron()(*structures)
    ts.export(AllElectron(), tmp_path / "it.pt")
    with pytest.raises(ValueError, match=r"^[^\n]*without a dtype"):  # an integer times a float
        ts.export(Formula(lambda edges, x: x + edges.numbers * 611.123), tmp_path / "other.pt")
    torch.set_default_dtype(torch.float32)
    assert_same_outputs(ts.load(tmp_path / "it.pt")(*structures), expected, 1e-14)


def count_of(values):
    assert builtins.len is LEN
    return len(values)


def test_len_is_traced_in_a_users_helpers_while_the_builtin_stays(tmp_path):
    model = Formula(lambda edges, x: x + x.new_ones(count_of(x)))
    ts.export(model, tmp_path / "it.pt")
    structures = ts.from_ase(FRAMES)
    assert_same_outputs(ts.load(tmp_path / "it.pt")(*structures), model(*structures), 1e-12)


class TwoHops(TwoLayers):
    """One hop gives the weights of a descriptor, and the other passes on its features."""

    def atomic_energies(self, edges):
        energies = super().atomic_energies(edges).unsqueeze(1)
        fading = (1 - edges.vectors.norm(dim=1, keepdim=True) / self.cutoff) ** 3
        return (energies + edges.sum(fading * edges.of_neighbors(energies.tanh()))).squeeze(1)


@pytest.mark.slow
@pytest.mark.xdist_group("aoti")
def test_a_package_with_two_hops_and_a_list_that_reaches_further(tmp_path):
    model = TwoHops()
    ts.export(model, tmp_path / "it.pt2", format="aoti")
    exported, structures = ts.load(tmp_path / "it.pt2"), ts.from_ase(crystal())
    assert_same_outputs(exported(*structures), model(*structures), 1e-10)
    far = ts.find_edges(6.0, *structures)
    edges = far.vectors, torch.stack([far.centres, far.neighbors]), structures.numbers
    assert_near(exported.from_edges(*edges)["energies"], model(*structures)["energies"], 1e-10)


def test_export_says_what_another_module_lacks(tmp_path):
    with pytest.raises(TypeError, match=r"Charges lacks.*atomic_energies"):
        ts.export(Charges(), tmp_path / "it.pt")


def test_ghosts_need_an_engine_that_fetches_their_values():
    pairs = torch.tensor([[0], [1]])
    with pytest.raises(ValueError, match="Only pair_style torchsnap"):
        Messages().from_edges(torch.ones(1, 3).double(), pairs, torch.tensor([74, 4]), 1)

"""The files that hold a model's numbers: `.snapcoeff` and `.mliap.model`."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..._common.paths import FilePath
from ..text import Line, Words, parse_real, read_lines

ACTIVATIONS = ("linear", "sigmoid", "tanh", "relu")
_HEADER = "# UNITS: metal\n# Written by torchsnap\n\n"


@dataclass
class Snapcoeff:
    """Each element's name, radius, weight, and coefficients with the constant first."""

    header: Line
    first_element: Line
    names: list[str] = field(default_factory=list)
    radii: list[float] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)
    coefficients: list[list[float]] = field(default_factory=list)


@dataclass
class MliapModel:
    """Each element's parameters. A network also has layers, and offsets and scales of its input."""

    parameters: list[list[float]] = field(default_factory=list)
    layers: list[tuple[str, int]] = field(default_factory=list)
    offsets: list[list[float]] = field(default_factory=list)
    scales: list[list[float]] = field(default_factory=list)


def _read_header(header: Line) -> tuple[int, int]:
    header.expect(2, "the numbers of elements and of coefficients")
    return header.integer(0, "the element count", 1), header.integer(1, "the coefficient count", 1)


def read_snapcoeff(path: FilePath) -> Snapcoeff:
    """Reads a `.snapcoeff`."""
    header, *body = read_lines(path)
    elements, count = _read_header(header)
    file = Snapcoeff(header, body[0] if body else header)
    total = elements * (count + 1)
    for index, line in enumerate(body[:total]):
        if index % (count + 1) == 0:
            line.expect(3, "an element's name, radius and weight")
            file.names.append(line.words[0])
            file.radii.append(line.real(1, "the radius"))
            file.weights.append(line.real(2, "the weight"))
            file.coefficients.append([])
        else:
            line.expect(1, f"one of the {count} coefficients of {file.names[-1]}")
            file.coefficients[-1].append(line.real(0, "a coefficient"))
    if len(body) < total:
        raise (body or [header])[-1].error(
            f"the file ends here, {total - len(body)} lines short of {elements} elements with "
            f"{count} coefficients each"
        )
    if len(body) > total and parse_real(body[total].words[0]) is not None:
        raise body[total].error(f"there are more than the {count} coefficients announced")
    return file


def _read_layers(words: Words, count: int) -> tuple[int, list[tuple[str, int]]]:
    words.word("NET")
    inputs = width = words.integer("the number of inputs", 1)
    layers = []
    needed = 0
    for _ in range(words.integer("the number of layers", 1)):
        activation = words.word("an activation").lower()
        if activation not in ACTIVATIONS:
            raise words.line.error(f"the activation '{activation}' is not one of {ACTIVATIONS}")
        layers.append((activation, words.integer("a layer's width", 1)))
        needed += layers[-1][1] * (width + 1)
        width = layers[-1][1]
    if width != 1:
        raise words.line.error(f"the last layer must have one node, not {width}")
    if needed != count:
        raise words.line.error(
            f"these layers have {needed} parameters, but the header says {count}"
        )
    return inputs, layers


def read_mliap_model(path: FilePath) -> tuple[MliapModel, Line]:
    """Reads a `.mliap.model`. The line is its header."""
    header, *body = read_lines(path)
    elements, count = _read_header(header)
    words = Words(body or [Line(header.source, header.number, [])])
    model = MliapModel()
    inputs = 0
    if (words.peek() or "").upper() == "NET":
        inputs, model.layers = _read_layers(words, count)
    for _ in range(elements):
        if model.layers:
            model.offsets.append(words.reals(inputs, "an input offset"))
            model.scales.append(words.reals(inputs, "an input scale"))
            if 0 in model.scales[-1]:
                raise words.line.error("an input scale is zero")
        model.parameters.append(words.reals(count, "a coefficient"))
    words.finish()
    return model, header


def _column(values: list[float]) -> str:
    return "".join(f"{value!r}\n" for value in values)


def format_snapcoeff(
    names: list[str], radii: list[float], weights: list[float], coefficients: list[list[float]]
) -> str:
    """The text of a `.snapcoeff`."""
    blocks = (
        f"{name} {radius!r} {weight!r}\n{_column(values)}"
        for name, radius, weight, values in zip(names, radii, weights, coefficients, strict=True)
    )
    return f"{_HEADER}{len(names)} {len(coefficients[0])}\n{''.join(blocks)}"


def format_mliap_model(model: MliapModel) -> str:
    """The text of a `.mliap.model`."""
    text = f"{_HEADER}{len(model.parameters)} {len(model.parameters[0])}\n"
    if model.layers:
        layers = " ".join(f"{activation} {width}" for activation, width in model.layers)
        text += f"NET {len(model.offsets[0])} {len(model.layers)} {layers}\n"
    for element, parameters in enumerate(model.parameters):
        if model.layers:
            text += _column(model.offsets[element]) + _column(model.scales[element])
        text += _column(parameters)
    return text

"""Fuzzes each parser with atheris: `make fuzz ARGS="SECONDS [NAME ...]"`.

Any exception but ValueError or OSError is a fault, and so is a hang. Faults are left in build/fuzz.
"""

import contextlib
import importlib
import sys
import warnings

from .helpers import DATA, ROOT, crystal
from .oracle import POTENTIALS
from .processes import python

DUMP = """ITEM: TIMESTEP
0
ITEM: NUMBER OF ATOMS
2
ITEM: BOX BOUNDS xy xz yz pp pp ff
0 4 0.5
0 4 0
0 4 0
ITEM: ATOMS id type xs ys zs
2 1 0 0 0
1 2 0.5 0.5 0.5
"""
JSON = """# a comment
{"Dataset": {"StressStyle": "bar", "Data": [{
"AtomTypes": ["W"], "Lattice": [[3,0,0],[0,3,0],[0,0,3]], "Positions": [[0,0,0]],
"Energy": 1, "Forces": [[0,0,0]], "Stress": [1,2,3,4,5,6]}]}}
"""


def seeds(folder):
    """The sample that each target starts from, by the name that its file must have."""
    import ase.io

    import torchsnap as ts

    from .test_fit_command import FITSNAP_INPUT

    for name in ("seed.extxyz", "XDATCAR"):
        ase.io.write(folder / name, [crystal(repeat=1)] * 2)
    ts.save(ts.ACEDescriptor(["W"], 4, [1, 1], 1, spline_step=0.1), folder / "seed.yace")
    endings = ("snapcoeff", "snapparam", "snap", "mliap.descriptor", "nn.mliap.model")
    return {f"x.{ending}": (POTENTIALS / f"Ta06A.{ending}").read_text() for ending in endings} | {
        "x.yace": (folder / "seed.yace").read_text(),
        "x.ace": (DATA / "ace/one_text_format.ace").read_text(),
        "x.compute": "compute b all sna/atom 4.6 0.9 3 0.5 1 chem 1 0 nnn 4 rmin0 0",
        "x.in": FITSNAP_INPUT + "[REFERENCE]\npair_style = zbl 4 5\npair_coeff1 = * * 9 9\n",
        "x.json": JSON,
        "x.extxyz": (folder / "seed.extxyz").read_text(),
        "x.XDATCAR": (folder / "XDATCAR").read_text(),
        "x.dump": DUMP,
    }


def parse(path):
    from torchsnap._ace.descriptor import read_model
    from torchsnap._formats import (
        fitsnap_input,
        pair_commands,
        snap_coefficients,
        snap_settings,
        text,
    )
    from torchsnap._trajectories.opening import open_trajectory
    from torchsnap.fitting import _readers

    def frames():
        with open_trajectory(path, ["W", "Be"]) as trajectory:
            return list(trajectory.labelled())

    {
        ".snapcoeff": lambda: snap_coefficients.read_snapcoeff(path),
        ".model": lambda: snap_coefficients.read_mliap_model(path),
        ".snapparam": lambda: snap_settings.read_snap_pair(
            POTENTIALS / "Ta06A.snapcoeff", path, None
        ),
        ".descriptor": lambda: snap_settings.read_mliap_descriptor(path, None),
        ".compute": lambda: snap_settings.parse_compute(text.read_text(path), 1),
        ".snap": lambda: pair_commands.read_pair_setup(text.read_lines(path)).zbl_charges(["Ta"]),
        ".yace": lambda: read_model(path),
        ".ace": lambda: read_model(path),
        ".in": lambda: fitsnap_input.read_fitsnap_input(path),
        ".json": lambda: list(_readers._read_fitsnap_json(path, "")),
    }.get(path.suffix, frames)()


def fuzz(folder, name, seconds):
    import atheris

    for module in [
        name
        for name in sys.modules
        if name.startswith(("torchsnap._formats.", "torchsnap._trajectories."))
    ]:
        for value in vars(importlib.import_module(module)).values():
            for function in vars(value).values() if isinstance(value, type) else [value]:
                if getattr(function, "__module__", None) == module and hasattr(
                    function, "__code__"
                ):
                    atheris.instrument_func(function)

    def one_input(data):
        (folder / name).write_bytes(data)
        with contextlib.suppress(ValueError, OSError):
            parse(folder / name)

    warnings.simplefilter("ignore")
    options = [f"-max_total_time={seconds}", "-timeout=10", f"-artifact_prefix={folder}/{name}-"]
    atheris.Setup([name, str(folder / f"{name}.corpus"), *options], one_input)
    atheris.Fuzz()


def main(seconds="20", *names):
    folder = ROOT / "build/fuzz"
    folder.mkdir(parents=True, exist_ok=True)
    if seconds == "--worker":
        fuzz(folder, *names)
    faults = 0
    for name, seed in seeds(folder).items():
        if name in names or not names:
            (folder / f"{name}.corpus").mkdir(exist_ok=True)
            (folder / f"{name}.corpus/seed").write_text(seed)
            done = python(
                "-m",
                "tests.fuzz",
                "--worker",
                name,
                seconds,
                check=False,
                cwd=ROOT,
                errors="replace",
                timeout=None,
            )
            faults += done.returncode != 0
            print(
                name,
                done.stdout[-1500:] if done.returncode else done.stderr.splitlines()[-1],
                flush=True,
            )
    return faults


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))

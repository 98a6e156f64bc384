"""Small files in other programs' formats. The numbers in them are the tests' expected values."""

import re

import numpy as np

FORCES = np.array([[0.1, 0.2, 0.3], [-0.1, -0.2, -0.3]])
VIRIAL = np.array([[2.7, 0.54, 0.27], [0.54, 5.4, 0.81], [0.27, 0.81, 8.1]])  # eV, in 27 Angstrom^3
STRESS = -VIRIAL / 27

MTP = """BEGIN_CFG
 Size
    2
 Supercell
    3.0 0.0 0.0
    0.0 3.0 0.0
    0.0 0.0 3.0
 AtomData:  id type  cartes_x cartes_y cartes_z  fx fy fz
             1    1  0.0 0.0 0.0   0.1  0.2  0.3
             2    0  1.5 1.5 1.4  -0.1 -0.2 -0.3
 Energy
    -1.5
 PlusStress:  xx yy zz yz xz xy
    2.7 5.4 8.1 0.81 0.27 0.54
 Feature   EFS_by VASP
END_CFG
"""

DATA_FILE = """a title

2 atoms
2 atom types

1.0 4.0 xlo xhi
0.0 3.0 ylo yhi
0.0 3.0 zlo zhi

Masses

1 183.84
2 9.012

Atoms # atomic

1 2 1.0 0.0 0.0
2 1 2.5 1.5 1.4
"""


def poscar(names="Be W", edge=3.0):
    return f"a title\n1.0\n{edge} 0 0\n0 {edge} 0\n0 0 {edge}\n{names}\n1 1\nDirect\n0 0 0\n0.5 0.5 0.4\n"


def outcar(first="Be", second="W", energy=-1.5):
    potentials = f" POTCAR:    PAW_PBE {first} 06Sep2000\n POTCAR:    PAW_PBE {second} 06Sep2000\n"
    kilobar = -STRESS[[0, 1, 2, 0, 1, 2], [0, 1, 2, 1, 2, 0]] * 1602.1766208
    return f""" vasp.6.3.0 20Jan22
{potentials}{potentials}   ions per type =               1   1
   ISPIN  =      1    spin polarized calculation?
 --------------------------------------- Iteration      1(   1)  ---------------------------------
  in kB  {" ".join(f"{value:.8f}" for value in kilobar)}
      direct lattice vectors                 reciprocal lattice vectors
     3.000000000  0.000000000  0.000000000     0.333333333  0.000000000  0.000000000
     0.000000000  3.000000000  0.000000000     0.000000000  0.333333333  0.000000000
     0.000000000  0.000000000  3.000000000     0.000000000  0.000000000  0.333333333

 POSITION                                       TOTAL-FORCE (eV/Angst)
 -----------------------------------------------------------------------------------
      0.00000      0.00000      0.00000         0.100000      0.200000      0.300000
      1.50000      1.50000      1.40000        -0.100000     -0.200000     -0.300000
 -----------------------------------------------------------------------------------

  FREE ENERGIE OF THE ION-ELECTRON SYSTEM (eV)
  ---------------------------------------------------
  free  energy   TOTEN  =       {energy:.8f} eV

  energy  without entropy=      {energy:.8f}  energy(sigma->0) =      {energy:.8f}

"""


def electronic_steps(count, last_change):
    """The lines of an OUTCAR's electronic loop, which go before the results of an ionic step."""
    changes = [-0.9] * (count - 1) + [last_change]
    return "".join(
        f"{'-' * 39} Iteration      1({number:4d})  {'-' * 39}\n"
        f" total energy-change (2. order) :{change:14.7E}  ({change:14.7E})\n"
        for number, change in enumerate(changes, 1)
    )


def _xml_rows(name, rows):
    lines = "".join(f"<v> {' '.join(map(str, row))} </v>\n" for row in rows)
    return f'<varray name="{name}">\n{lines}</varray>\n'


def _xml_energy(energy):
    lines = (f'<i name="{name}"> {energy:.10f} </i>\n' for name in ("e_fr_energy", "e_0_energy"))
    return f"<energy>\n{''.join(lines)}</energy>\n"


def vasprun(*steps, most_steps=4):
    """Each step is the length of its electronic loop, its last change, and its energy."""
    structure = (
        f"<crystal>\n{_xml_rows('basis', 3 * np.eye(3))}</crystal>\n"
        f"{_xml_rows('positions', [[0, 0, 0], [0.5, 0.5, 0.4]])}</structure>\n"
    )
    text = f"""<?xml version="1.0" encoding="ISO-8859-1"?>
<modeling>
<kpoints>
{_xml_rows("kpointlist", [[0, 0, 0]])}{_xml_rows("weights", [[1]])}</kpoints>
<parameters>
<i name="EDIFF"> 0.00001000</i>
<i type="int" name="NELM"> {most_steps}</i>
</parameters>
<atominfo>
<array name="atoms">
<set>
<rc><c>Be</c><c> 1</c></rc>
<rc><c>W </c><c> 2</c></rc>
</set>
</array>
</atominfo>
<structure name="initialpos">
{structure}"""
    for count, last_change, energy in steps:
        loop = [energy + 1] * (count - 2) + [energy - last_change, energy]
        text += "<calculation>\n"
        text += "".join(f"<scstep>\n{_xml_energy(value)}</scstep>\n" for value in loop)
        text += f"<structure>\n{structure}{_xml_rows('forces', FORCES)}"
        text += _xml_rows("stress", -STRESS * 1602.1766208)
        text += f"{_xml_energy(energy)}</calculation>\n"
    return text + "</modeling>\n"


def _ml_ab_block(number):
    kilobar = -STRESS * 1602.1766208
    sections = {
        "System name": "Be W",
        "The number of atom types": "2",
        "The number of atoms": "2",
        "Atom types and atom numbers": "Be 1\n     W 1",
        "CTIFOR": "2.0E-003",
        "Primitive lattice vectors (ang.)": "3.0 0.0 0.0\n  0.0 3.0 0.0\n  0.0 0.0 3.0",
        "Atomic positions (ang.)": "0.0 0.0 0.0\n  1.5 1.5 1.4",
        "Total energy (eV)": "-1.5",
        "Forces (eV ang.^-1)": "0.1 0.2 0.3\n  -0.1 -0.2 -0.3",
        "Stress (kbar)": "XX YY ZZ",
    }
    dashes, rule = "-" * 50, "=" * 50
    text = f"{'*' * 50}\n     Configuration num.      {number}\n"
    text += "".join(f"{rule}\n     {x}\n{dashes}\n     {y}\n" for x, y in sections.items())
    normal, shear = (" ".join(f"{x:.9f}" for x in kilobar.flat[k]) for k in ([0, 4, 8], [1, 5, 6]))
    return text + f"{dashes}\n  {normal}\n{dashes}\n     XY YZ ZX\n{dashes}\n  {shear}\n"


ML_AB = (
    f" 1.0 Version\n{'*' * 50}\n     The number of configurations\n{'-' * 50}\n          2\n"
    f"{'*' * 50}\n     The atom types in the data file\n{'-' * 50}\n     Be W\n"
    + _ml_ab_block(1)
    + _ml_ab_block(2)
)

YAML_DUMP = """---
creator: LAMMPS
timestep: 0
units: metal
natoms: 2
boundary: [ p, p, p, p, f, f, ]
box:
  - [ 0, 4.5 ]
  - [ 0, 4 ]
  - [ 0, 4 ]
  - [ 0.5, 0, 0 ]
keywords: [ id, type, x, y, z, ]
data:
  - [ 2 , 1 , 0.1 , 0.2 , 0.3, ]
  - [ 1 , 2 , 2.0 , 2.0 , 2.0, ]
...
"""


def write_deepmd(folder, raw=False):
    arrays = {
        "coord": [0, 0, 0, 1.5, 1.5, 1.4],
        "box": 3 * np.eye(3),
        "energy": [-1.5],
        "force": FORCES,
        "virial": VIRIAL,
    }
    (folder if raw else folder / "set.000").mkdir(parents=True, exist_ok=True)
    (folder / "type.raw").write_text("1\n0\n")
    (folder / "type_map.raw").write_text("W\nBe\n")
    for name, values in arrays.items():
        row = np.reshape(values, (1, -1))
        np.savetxt(folder / f"{name}.raw", row) if raw else np.save(folder / "set.000" / name, row)


def gro(rows, positions=None, box="2 2 2"):
    """`rows` are like "1SOL:OW", and `positions` in Angstrom. By default the atoms are in a line."""
    lines = ["a title", str(len(rows))]
    for index, row in enumerate(rows):
        number, residue, name = re.fullmatch(r"(\d+)(.*):(.*)", row).groups()
        place = (1.5 * index, 0, 0) if positions is None else positions[index]
        lines.append(f"{number:>5}{residue:<5}{name:>5}{index + 1:5d}")
        lines[-1] += "".join(f"{x / 10:8.3f}" for x in place)
    return "\n".join([*lines, box, ""])


def pdb_atom(name, residue="LIG", x=0.0, element="", location=" ", occupancy=1.0, number=1):
    """`name` has the four columns of the format."""
    return (
        f"HETATM    1 {name:<4}{location}{residue:>3} A{number:4d}    {x:8.3f}{0:8.3f}{0:8.3f}"
        f"{occupancy:6.2f}  0.00          {element:>2}\n"
    )


def cryst1(a, b, c, alpha=90, beta=90, gamma=90):
    return f"CRYST1{a:9.3f}{b:9.3f}{c:9.3f}{alpha:7.2f}{beta:7.2f}{gamma:7.2f} P 1           1\n"


def cif(*sites, columns="label type_symbol fract_x fract_y fract_z occupancy"):
    """Of a face-centred cubic crystal."""
    lines = ["data_it", *(f"_cell_length_{axis} 4" for axis in "abc")]
    lines += [f"_cell_angle_{angle} 90" for angle in ("alpha", "beta", "gamma")]
    lines += ["_symmetry_Int_Tables_number 225", "loop_"]
    return "\n".join([*lines, *(f"_atom_site_{name}" for name in columns.split()), *sites, ""])

"""SNAP's keywords, once: for the descriptor, LAMMPS's and FitSNAP's files, and the command line."""

from typing import Literal, NamedTuple


class Keyword(NamedTuple):
    """An argument of `SNAPDescriptor`."""

    name: str
    kind: Literal["real", "integer", "flag", "per element"]
    meaning: str
    in_files: bool = True  # whether potential files have it; compute commands always do

    @property
    def file_name(self) -> str:
        """Its spelling in potential files and in FitSNAP's input."""
        return "chemflag" if self.name == "chem" else self.name


KEYWORDS = (
    Keyword(
        "rcutfac", "real", "the cutoff of a pair is this times the sum of its radii, in Angstrom"
    ),
    Keyword("rfac0", "real", "the polar angle at the cutoff, as a fraction of pi"),
    Keyword("rmin0", "real", "the distance at which that angle is zero, in Angstrom"),
    Keyword("twojmax", "integer", "twice the highest angular momentum"),
    Keyword("switchflag", "flag", "fade neighbours out towards the cutoff"),
    Keyword("bzeroflag", "flag", "subtract the features of a lone atom"),
    Keyword("bnormflag", "flag", "divide each component by 2j + 1"),
    Keyword("wselfallflag", "flag", "put the centre's self term into every density"),
    Keyword("switchinnerflag", "flag", "fade close neighbours out too; needs sinner and dinner"),
    Keyword("quadraticflag", "flag", "append the products of the features"),
    Keyword("chem", "flag", "keep one density for each element"),
    Keyword(
        "nnn", "integer", "set each centre's cutoff by this number of neighbours", in_files=False
    ),
    Keyword(
        "wmode", "integer", "count those neighbours sharply (0) or smoothly (1)", in_files=False
    ),
    Keyword("delta", "real", "the width of the smooth count, in Angstrom", in_files=False),
    Keyword("radii", "per element", "each element's radius, which rcutfac scales to Angstrom"),
    Keyword("weights", "per element", "what a neighbour of each element counts for"),
    Keyword("sinner", "per element", "the middle of each element's inner switching, in Angstrom"),
    Keyword(
        "dinner", "per element", "the half width of each element's inner switching, in Angstrom"
    ),
)
BY_NAME = {keyword.name: keyword for keyword in KEYWORDS}
# The single values that potential files hold, in the order in which they are written.
SCALARS = {k.name: k for k in KEYWORDS if k.in_files and k.kind != "per element"}

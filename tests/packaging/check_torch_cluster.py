"""torch-cluster's graphs in from_edges. `make test-cluster` installs it and runs this."""

import re

from tests.support.helpers import ROOT
from tests.support.processes import python


def test_radius_graph_gives_the_native_result_unless_it_cuts_the_lists():
    output = python(ROOT / "examples/radius_graph.py").stdout
    at_default, unlimited = map(float, re.findall(r"difference (\S+)", output))
    assert unlimited < 1e-13 and at_default > 1e-3

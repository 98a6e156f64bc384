"""torch-cluster's neighbour list as the input of `from_edges`. It has no periodic cells."""

from ase.cluster import Icosahedron

import torchsnap as ts

try:
    from torch_cluster import radius_graph
except ModuleNotFoundError:
    raise SystemExit("this needs: pip install --no-build-isolation torch-cluster") from None

positions, numbers, *_ = ts.from_ase(Icosahedron("Cu", 4))
snap = ts.SNAPDescriptor(["Cu"], rcutfac=5.0, twojmax=6)
native = snap(positions, numbers)

# By default radius_graph keeps 32 neighbours and silently drops the rest. Inner atoms here have more.
for limit in (32, len(positions)):
    edge_index = radius_graph(
        positions, snap.cutoff, max_num_neighbors=limit, flow="target_to_source"
    )
    features = snap.from_edges(
        positions[edge_index[1]] - positions[edge_index[0]], edge_index, numbers
    )
    print(
        f"max_num_neighbors={limit}: relative difference {(features - native).abs().max() / native.abs().max():.1e}"
    )

"""The DC power-flow matrices of a grid, in MATPOWER's convention."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from lapso_torch.errors import InputError
from lapso_torch.grid.limits import MAX_PTDF_ENTRIES
from lapso_torch.grid.tables import Branches, Buses, Flags, Floats, Ints


class Network:
    """The matrices and limits of a DC power flow.

    With injections and flows in MW, and angles in radians times `base_mva`:

        bbus @ angle == injection + fixed_injection
        flow == bf @ angle + flow_shift == ptdf @ (injection + fixed_injection) + flow_shift
        flow_min <= flow <= flow_max

    Attributes:
        bbus: (buses, buses), sparse, per unit.
        bf: (branches, buses), sparse, per unit; a branch out of service has an empty row.
        fixed_injection: (buses,) from negative demand, shunts and phase shifters.
        flow_shift: (branches,) from phase shifters.
        flow_min: (branches,) the lower limits, as for `flow_max`.
        flow_max: (branches,) ratings and angle-difference limits together; infinite when there
            is neither, or the branch is out of service.
        rating: (branches,) likewise, the ratings alone.
        angle_flow_limits: the lowest and the highest flows that the angle-difference limits alone allow.
        island: (buses,) labels from 0. A bus out of service is an island with no injection.
        references: (islands,) the bus whose angle is zero in each island.
    """

    def __init__(self, base_mva: float, buses: Buses, branches: Branches) -> None:
        live = branches.in_service
        susceptance = np.divide(1, branches.reactance * branches.tap, out=np.zeros(len(live)), where=live)
        incidence = _incidence(len(buses), branches)
        self.bf = sparse.csr_array(sparse.diags_array(susceptance) @ incidence)
        self.bbus = sparse.csr_array(incidence.T @ self.bf)

        mw_per_degree = susceptance * base_mva * np.pi / 180
        self.flow_shift: Floats = 0.0 - mw_per_degree * branches.shift
        drawn = np.where(buses.in_service, np.minimum(buses.demand, 0) + buses.shunt, 0)
        self.fixed_injection: Floats = 0.0 - drawn - incidence.T @ self.flow_shift
        self.rating: Floats = np.where(live, branches.rating, np.inf)
        self.angle_flow_limits = _angle_flow_limits(branches, mw_per_degree)
        self.flow_min: Floats = np.maximum(self.angle_flow_limits[0], -self.rating)
        self.flow_max: Floats = np.minimum(self.angle_flow_limits[1], self.rating)
        self._incidence, self._branches = incidence, branches

        self.island: Ints = connected_components(incidence.T @ incidence, directed=False)[1].astype(np.int64)
        references_first = np.argsort(~buses.reference, kind="stable")
        firsts = np.unique(self.island[references_first], return_index=True)[1]
        self.references: Ints = references_first[firsts]

    @cached_property
    def ptdf(self) -> Floats:
        """The flow that 1 MW from a bus to its island's reference causes, (branches, buses)."""
        branches, buses = self.bf.shape
        if branches * buses > MAX_PTDF_ENTRIES:
            raise InputError(
                f"A dense PTDF of {branches:,} branches by {buses:,} buses is past the limit of "
                f"{MAX_PTDF_ENTRIES:,} entries. Use the sparse `bbus` and `bf`, or reduce the grid."
            )
        return self._angles(self.bf.T).T  # bbus is symmetric

    @cached_property
    def bridges(self) -> Flags:
        """Whether the loss of each branch would split its island."""
        import networkx  # here, as it is slow to import

        branches = self._branches
        graph = networkx.MultiGraph()
        for row in np.flatnonzero(branches.in_service):
            graph.add_edge(branches.from_bus[row], branches.to_bus[row], key=row)
        rows = [row for start, end in networkx.bridges(graph) for row in graph[start][end]]
        return np.isin(np.arange(len(branches)), rows)

    def outage_factors(self, lost: Ints) -> Floats:
        """Compute the line outage distribution factors (LODF), (branches, len(lost)).

        Each is the share of a lost branch's flow that moves to a branch, and -1 for the lost branch itself.
        None of `lost` may be a bridge.
        """
        # A loss acts as the transfer between the branch's ends that the branch would carry in full.
        transfers, own = self.bf @ self._angles(self._incidence[lost].T), (lost, np.arange(len(lost)))
        bypassing = 1 - transfers[own]
        for row in lost[np.abs(bypassing) < 1e-10]:
            raise InputError(
                f"The flows are not determined once branch {row} is lost. Check the reactances around it, or "
                "leave it out of the contingencies."
            )
        factors = transfers / bypassing
        factors[own] = -1
        return factors

    def _angles(self, injections: sparse.sparray) -> Floats:
        """Solve for the angles of each column of `injections`, (buses, n), which the references balance."""
        angles = np.zeros(injections.shape)
        free = np.setdiff1d(np.arange(len(angles)), self.references)
        if free.size:
            try:
                reduced = splu(sparse.csc_array(self.bbus[free][:, free]))
            except RuntimeError:
                raise InputError(
                    "The flows are not determined: positive and negative reactances cancel exactly. "
                    "Check the branches with negative reactance."
                ) from None
            angles[free] = reduced.solve(sparse.csr_array(injections)[free].toarray())
        return angles


def _incidence(buses: int, branches: Branches) -> sparse.csr_array:
    """Build the (branches, buses) matrix with +1 at the from end and -1 at the to end."""
    live = np.flatnonzero(branches.in_service)
    ends = np.concatenate([branches.from_bus[live], branches.to_bus[live]])
    signs = np.repeat([1.0, -1.0], len(live))
    return sparse.csr_array((signs, (np.tile(live, 2), ends)), shape=(len(branches), buses))


def _angle_flow_limits(branches: Branches, mw_per_degree: Floats) -> tuple[Floats, Floats]:
    """Convert angle limits to flow limits. A flow is proportional to the angle less the shift."""
    live = branches.in_service
    limits = np.stack([branches.angle_min, branches.angle_max])[:, live]
    # Sorted, because a negative reactance swaps the two ends.
    low, high = np.sort((limits - branches.shift[live]) * mw_per_degree[live], axis=0)
    flow_min, flow_max = np.full(len(live), -np.inf), np.full(len(live), np.inf)
    flow_min[live], flow_max[live] = low, high
    return flow_min, flow_max

"""A stand-in for MOSEK's optimiser, which is the one part of MOSEK that needs a licence.

PICOS builds a real `mosek.Task`. Clarabel solves what is read back from it, under the task's own
tolerances, and its primal and dual points are stored in the task. MOSEK itself then computes the
objectives and the violations. A task cannot be given statuses or an iteration count, so those three
getters are replaced too.
"""

import clarabel
import mosek
import numpy as np
import scipy.sparse as sp

INTERIOR = mosek.soltype.itr
KEY = mosek.boundkey
# Clarabel's status, and MOSEK's for the problem and for the solution. MOSEK, too, says "optimal"
# when it stalls near the optimum.
STATUSES = {
    "Solved": (mosek.prosta.prim_and_dual_feas, mosek.solsta.optimal),
    "PrimalInfeasible": (mosek.prosta.prim_infeas, mosek.solsta.prim_infeas_cer),
    "DualInfeasible": (mosek.prosta.dual_infeas, mosek.solsta.dual_infeas_cer),
}
UNKNOWN = (mosek.prosta.unknown, mosek.solsta.unknown)


def triangle_index(row, column):
    """Where an entry of a lower triangle lies in Clarabel's vector of it."""
    return row * (row + 1) // 2 + column


def triangle_for_mosek(vector, order):
    column, row = np.triu_indices(order)
    return vector[triangle_index(row, column)] / np.where(row == column, 1, np.sqrt(2))


class ConeProgram:
    """A task as: minimise c·v with b − A·v in the cones, v being all scalars and then matrices."""

    def __init__(self, task):
        assert task.getobjsense() == mosek.objsense.minimize
        assert not task.getnumqobjnz() and not task.getnumacc() and not task.getnumintvar()
        assert not any(task.getnumqconknz(row) for row in range(task.getnumcon()))
        assert not task.getnumbarcblocktriplets()
        self.task, self.scalars = task, task.getnumvar()
        self.orders = [task.getdimbarvarj(index) for index in range(task.getnumbarvar())]
        self.starts = np.cumsum([self.scalars, *(n * (n + 1) // 2 for n in self.orders)])
        self.size = int(self.starts[-1])
        self.rows = self._constraint_rows()
        self.blocks = []
        identity = sp.identity(self.size, format="csr")
        self._add_bounds("c", self.rows, *task.getconboundslice(0, task.getnumcon()))
        self._add_bounds("x", identity, *task.getvarboundslice(0, self.scalars))
        for index in range(task.getnumcone()):
            kind, _, count, members = task.getcone(index)
            rows = identity[list(members)]
            if kind == mosek.conetype.rquad:
                rotation = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
                rows = sp.vstack([sp.csr_matrix(rotation) @ rows[:2], rows[2:]])
            self._add("snx", clarabel.SecondOrderConeT(count), rows)
        for order, start, stop in zip(self.orders, self.starts, self.starts[1:], strict=False):
            self._add("bars", clarabel.PSDTriangleConeT(order), identity[start:stop])

    def _constraint_rows(self):
        shape = (self.task.getnumcon(), self.size)
        rows, columns, values = map(np.array, self.task.getatrip())
        matrix = sp.csr_matrix((values, (rows, columns)), shape)
        if self.orders:
            rows, which, i, j, values = map(np.array, self.task.getbarablocktriplet()[1:])
            values = values * np.where(i == j, 1, np.sqrt(2))
            columns = self.starts[which] + triangle_index(i, j)
            matrix += sp.csr_matrix((values, (rows, columns)), shape)
        return matrix

    def _add(self, dual, cone, rows, least=0.0, places=None):
        """Ask that rows·v − least lie in the cone. Its multipliers belong in MOSEK's `dual`."""
        self.blocks.append((dual, cone, rows, least + np.zeros(rows.shape[0]), places))

    def _add_bounds(self, of, rows, keys, lower, upper):
        for dual, cone, wanted, sign, bounds in (
            (f"sl{of}", clarabel.ZeroConeT, (KEY.fx,), 1, lower),
            (f"sl{of}", clarabel.NonnegativeConeT, (KEY.lo, KEY.ra), 1, lower),
            (f"su{of}", clarabel.NonnegativeConeT, (KEY.up, KEY.ra), -1, upper),
        ):
            if places := [index for index, key in enumerate(keys) if key in wanted]:
                least = sign * np.array(bounds)[places]
                self._add(dual, cone(len(places)), sign * rows[places], least, places)

    def solve(self):
        task, settings = self.task, clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.static_regularization_constant = 1e-7  # At its default, tight masks break it down.
        settings.max_iter = task.getintparam(mosek.iparam.intpnt_max_iterations)
        settings.tol_gap_rel = task.getdouparam(mosek.dparam.intpnt_co_tol_rel_gap)
        settings.tol_gap_abs = settings.tol_gap_rel
        settings.tol_feas = task.getdouparam(mosek.dparam.intpnt_co_tol_pfeas)
        _, cones, rows, least, _ = zip(*self.blocks, strict=True)
        costs = np.pad(task.getc(), (0, self.size - self.scalars))
        no_quadratic = sp.csc_matrix((self.size, self.size))
        A, b = -sp.vstack(rows).tocsc(), -np.concatenate(least)
        return clarabel.DefaultSolver(no_quadratic, costs, A, b, list(cones), settings).solve()

    def store(self, point, multipliers):
        task, constraints = self.task, self.rows.shape[0]
        duals = {name: np.zeros(constraints) for name in ("slc", "suc")}
        duals |= {name: np.zeros(self.scalars) for name in ("slx", "sux", "snx")}
        matrices = []
        for name, _, rows, least, places in self.blocks:
            own, multipliers = np.split(multipliers, [least.size])
            if name == "bars":
                matrices.append(own)
            elif name == "snx":
                duals[name] += (rows.T @ own)[: self.scalars]
            else:
                duals[name][places] = own
        for lower, upper in (("slc", "suc"), ("slx", "sux")):  # An equality's has either sign.
            net = duals[lower] - duals[upper]
            duals[lower], duals[upper] = np.maximum(net, 0), np.maximum(-net, 0)
        counts = constraints, self.scalars, task.getnumcone()
        task.putsolution(
            INTERIOR,
            *([mosek.stakey.supbas] * count for count in counts),
            self.rows @ point,
            point[: self.scalars],
            duals["slc"] - duals["suc"],
            *duals.values(),
        )
        for index, order in enumerate(self.orders):
            own = point[self.starts[index] : self.starts[index + 1]]
            task.putbarxj(INTERIOR, index, triangle_for_mosek(own, order))
            task.putbarsj(INTERIOR, index, triangle_for_mosek(matrices[index], order))


class StandIn:
    """`tasks` lists what it has solved. Override `end` to make the optimiser misbehave."""

    def __init__(self, monkeypatch):
        self.tasks = []
        for name, replacement in {
            "optimize": lambda task: self.optimize(task),
            "getprosta": lambda task, _: task.statuses[0],
            "getsolsta": lambda task, _: task.statuses[1],
            "getintinf": lambda task, item: {mosek.iinfitem.intpnt_iter: task.iterations}[item],
        }.items():
            monkeypatch.setattr(mosek.Task, name, replacement)
        monkeypatch.setattr(mosek.Env, "checkoutlicense", lambda *_: None)
        monkeypatch.setattr("beamdsl._solvers.availability._ready", set())

    def end(self, statuses, point, multipliers):
        return statuses, point, multipliers

    def optimize(self, task):
        self.tasks.append(task)
        program = ConeProgram(task)
        result = program.solve()
        statuses = STATUSES.get(str(result.status).removeprefix("Almost"), UNKNOWN)
        task.statuses, point, multipliers = self.end(statuses, *map(np.array, (result.x, result.z)))
        task.iterations = result.iterations
        program.store(point, multipliers)
        return mosek.rescode.ok

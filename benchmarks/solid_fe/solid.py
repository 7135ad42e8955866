"""Linear elasticity on curved ten-node tetrahedra: gmsh meshes, scikit-fem assembles, PARDISO solves.

Millimetres, newtons and megapascals, because the geometry kernel's tolerances suit them.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import gmsh
import numpy as np
import pypardiso
import skfem
from scipy import sparse

from flexhost.models.base import Array
from flexhost.models.flexure.hinges import Notch
from flexhost.models.flexure.materials import Material

Shape = list[tuple[int, int]]


@contextmanager
def modeller() -> Iterator[None]:
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield
    finally:
        gmsh.finalize()


def draw(hinge: Notch) -> Shape:
    """The hinge as a solid, centred on the origin, its length along x and its width along z."""
    occ = gmsh.model.occ
    distance, added, _ = hinge.profile.trace(np.linspace(0, 1, 25))
    pieces = np.column_stack([distance, (hinge.neck + added) / 2]).reshape(-1, 25, 2) * 1e3
    upper = [*(pieces[::-1, ::-1] * [-1, 1]), *pieces]
    end = pieces[-1, -1, 0]
    on_axis = [np.array([[end, 0], [-end, 0]])]
    outline = upper + (on_axis if hinge.width is None else [-piece for piece in upper])

    corners: dict[tuple[float, ...], int] = {}

    def point(xy: Array) -> int:
        key = tuple(np.round(xy, 9))
        if key not in corners:
            corners[key] = occ.addPoint(*xy, -500 * (hinge.width or 0))
        return corners[key]

    curves = []
    for piece, following in zip(outline, outline[1:] + outline[:1], strict=True):
        is_straight = np.allclose(piece, np.linspace(piece[0], piece[-1], len(piece)))
        first, last, onward = point(piece[0]), point(piece[-1]), point(following[0])
        curves.append(occ.addLine(first, last) if is_straight else occ.addSpline([point(xy) for xy in piece]))
        if last != onward:
            curves.append(occ.addLine(last, onward))
    face = [(2, occ.addPlaneSurface([occ.addCurveLoop(curves)]))]
    if hinge.width is not None:
        return [each for each in occ.extrude(face, 0, 0, hinge.width * 1e3) if each[0] == 3]
    solid = [each for each in occ.revolve(face, 0, 0, 0, 1, 0, 0, 2 * np.pi) if each[0] == 3]
    occ.remove(face)
    return solid


def thickness_along(hinge: Notch) -> Callable[[float], float]:
    """The hinge's least dimension at a distance from its centre, which sets the size of the elements."""
    distance, added, _ = hinge.profile.trace(np.linspace(0, 1, 50))
    least = np.minimum(hinge.neck + added, hinge.width or 0.6 * (hinge.neck + added))
    return lambda at: float(np.interp(abs(at), distance * 1e3, least * 1e3))


def tetrahedra(size: Callable[[float, float, float], float]) -> skfem.MeshTet2:
    gmsh.model.occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.option.setNumber("Mesh.LcIntegrationPrecision", 1e-3)
    gmsh.model.mesh.setSizeCallback(lambda _dim, _tag, x, y, z, _default: size(x, y, z))
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(2)
    cells = gmsh.model.mesh.getElementsByType(11)[0]
    if gmsh.model.mesh.getElementQualities(cells, "minSJ").min() <= 0:
        gmsh.model.mesh.optimize("HighOrder")  # Curving the edges has turned some elements inside out.
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    used, cells = np.unique(gmsh.model.mesh.getElementsByType(11)[1], return_inverse=True)
    points = coordinates.reshape(-1, 3)[np.argsort(tags)][np.searchsorted(np.sort(tags), used)]
    cells = cells.reshape(-1, 10)[:, [0, 1, 2, 3, 4, 5, 6, 7, 9, 8]]  # The two number the edges differently.
    return skfem.MeshTet2(points.T.copy(), cells.T.copy())


class Solid:
    """A meshed part. Displacements are (3, nodes, cases). `material_at` takes an element's centre."""

    def __init__(self, mesh: skfem.MeshTet2, material_at: Callable[[Array], Material]) -> None:
        self.mesh = mesh
        basis = skfem.Basis(mesh, skfem.ElementTetP2(), intorder=2)
        self.nodes = basis.doflocs
        materials = [material_at(centre) for centre in mesh.p[:, mesh.t].mean(axis=1).T]
        self._shear = np.array([[each.shear / 1e6] for each in materials])
        lame = self._shear * np.array([[2 * each.poisson / (1 - 2 * each.poisson)] for each in materials])

        # Nine scalar forms assemble several times faster than one vector form.
        def block(i: int, j: int) -> sparse.spmatrix:
            def energy(u: skfem.DiscreteField, v: skfem.DiscreteField, _: object) -> Array:
                shearing = u.grad[i] * v.grad[j] + ((u.grad * v.grad).sum(axis=0) if i == j else 0)
                return lame * u.grad[j] * v.grad[i] + self._shear * shearing

            return skfem.BilinearForm(energy).assemble(basis)

        self.stiffness = sparse.bmat([[block(i, j) for j in range(3)] for i in range(3)], "csr")

    def rigid(self, point: Array) -> Array:
        """The nodes' displacement per unit twist (x y z rx ry rz) about `point`."""
        arms = self.nodes.T - point
        turns = np.stack([np.cross(axis, arms).T for axis in np.eye(3)], axis=2)
        return np.concatenate([np.broadcast_to(np.eye(3)[:, None], turns.shape), turns], axis=2)

    def solve(self, fixed: Array, imposed: Array) -> Array:
        """Equilibrium, with the nodes that the mask `fixed` picks moved as in `imposed`."""
        known = np.tile(fixed, 3)
        motion = (imposed * fixed[:, None]).reshape(len(known), -1)
        rows = self.stiffness[~known]
        solver = pypardiso.PyPardisoSolver(mtype=2)  # Cholesky, from the upper triangle.
        motion[~known] = solver.solve(sparse.triu(rows[:, ~known], format="csr"), -(rows @ motion))
        solver.free_memory(everything=True)
        return motion.reshape(imposed.shape)

    def von_mises(self, displacement: Array) -> tuple[Array, Array]:
        """The positions (3, points) of the elements' corners, and the mean stress of the elements at each."""
        corners = (skfem.ElementTetP1().doflocs.T, np.ones(4))
        basis = skfem.Basis(self.mesh, skfem.ElementTetP2(), quadrature=corners)
        gradient = np.array([basis.interpolate(component).grad for component in displacement])
        strain = (gradient + gradient.swapaxes(0, 1)) / 2
        strain -= np.eye(3)[:, :, None, None] * np.trace(strain) / 3
        stress = self._shear * np.sqrt(6 * (strain**2).sum(axis=(0, 1)))
        at = self.mesh.t.T.ravel()
        return self.mesh.p[:, : at.max() + 1], np.bincount(at, stress.ravel()) / np.bincount(at)

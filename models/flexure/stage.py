"""A solved flexure mechanism: compliance, mappings, inverses and stress.

Poses and wrenches are x y z rx ry rz at the network's `point`, in SI. The model is linear.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from flexhost.models.base import Array, ModelError
from flexhost.models.flexure.network import AXES, Network, listed
from flexhost.models.flexure.parts import PLATFORM, unit
from flexhost.models.flexure.stiffness import Structure, work

if TYPE_CHECKING:
    from flexhost.models.flexure.stress import StressTable

# A commanded motion must get at least this much per unit of travel. Rotations count at the mechanism's rim.
_LEAST_GAIN = 1e-5


class Stage:
    """Solves `network`. Raises `ModelError` if its actuators cannot command its axes."""

    def __init__(self, network: Network) -> None:
        parts = network.parts
        self.network = network
        self.axes = network.axes
        self.rows = [AXES.index(axis) for axis in network.axes]
        """Where the commanded axes sit in a full pose."""
        self.hinge_names = tuple(joint.name for joint in parts.joints)
        self.actuator_names = tuple(actuator.name for actuator in parts.actuators)
        self.structure = structure = Structure(parts)

        probes = structure.unit_loads(PLATFORM, network.point)
        load = self._steady_load()
        response = structure.held(np.concatenate([probes, load], axis=2))
        self._sag = response[:, :, 6:]
        self.held_compliance = work(probes, response[:, :, :6])
        """(6, 6), with the actuators holding still."""
        self.travel_mapping = work(probes, structure.driven)
        """(6, actuators): pose per metre of travel."""
        self.input_stiffness = structure.input_stiffness @ structure.delivered
        """(actuators, actuators): force per metre of travel, the other actuators holding still."""
        self.load_offset = work(probes, self._sag)[:, 0]
        """The pose that the steady load causes, with the actuators holding still."""
        self.load_forces = -work(structure.driven, load)[:, 0]
        """What each actuator pushes with to hold the steady load, N."""

        reach = np.linalg.norm(np.array([joint.centre for joint in parts.joints]) - network.point, axis=1)
        self.radius = max(float(reach.max()), *(joint.hinge.length for joint in parts.joints), 1e-6)
        """The mechanism's size, which makes rotations comparable with translations."""
        self._check_rank()
        if network.drive == "force" and self.force_mapping is None:
            raise ModelError('Nothing resists the actuators when they move together. Use drive = "travel".')

    @cached_property
    def force_mapping(self) -> Array | None:
        """(6, actuators): pose per newton. None if the mechanism slides freely on its actuators' rails."""
        values = np.linalg.eigvalsh(self.input_stiffness)
        softest = min(1 / joint.hinge.compliance[:3, :3].trace() for joint in self.network.parts.joints)
        if values[0] <= 1e-12 * max(values[-1], softest):
            return None
        return np.asarray(np.linalg.solve(self.input_stiffness, self.travel_mapping.T).T)

    @property
    def free_compliance(self) -> Array | None:
        """(6, 6), with the actuators exerting no force. None whenever `force_mapping` is."""
        if self.force_mapping is None:
            return None
        return self.held_compliance + self.force_mapping @ self.travel_mapping.T

    @property
    def compliance(self) -> Array:
        """Held for a mechanism driven by travel, free for one driven by force."""
        free = self.free_compliance if self.network.drive == "force" else None
        return self.held_compliance if free is None else free

    @property
    def mapping(self) -> Array:
        """Pose per metre for a mechanism driven by travel, per newton for one driven by force."""
        forced = self.force_mapping if self.network.drive == "force" else None
        return self.travel_mapping if forced is None else forced

    @property
    def pose_scale(self) -> Array:
        """Multiplies a pose into lengths."""
        return np.repeat([1.0, self.radius], 3)

    def inverse(self, name: str = "fikm") -> Array:
        """(actuators, axes): travel per commanded pose, by one of the three models of Wei et al."""
        models = {"fikm": self._forward_inverse, "bikm": self._backward_inverse, "rikm": self._rigid_inverse}
        if name not in models:
            raise ModelError(f"A flexure has no inverse called {name!r}. Choose from {', '.join(models)}.")
        return models[name]()

    def stress(self, travel: Array) -> tuple[Array, Array, NDArray[np.int64]]:
        """Per row of `travel` (N, actuators), the worst hinge's stress over allowable, stress, and index."""
        from flexhost.models.flexure.stress import worst_sections

        travel = np.ascontiguousarray(travel, dtype=float)
        if travel.ndim != 2 or travel.shape[1] != len(self.actuator_names):
            raise ModelError(
                f"Travel needs rows of {len(self.actuator_names)}, not the shape {travel.shape}."
            )
        table = self.stress_table
        worst, where = np.empty(len(travel)), np.empty(len(travel), dtype=np.int64)
        worst_sections(table.gains, table.bounds, table.is_round, travel, worst, where)
        return worst, worst * table.allowable[where], table.hinge[where]

    @cached_property
    def stress_table(self) -> "StressTable":
        from flexhost.models.flexure.stress import tabulate  # Importing numba is slow.

        motion = np.concatenate([self.structure.driven, self._sag], axis=2)
        return tabulate(self.network.parts, self.structure.wrenches(motion))

    def _forward_inverse(self) -> Array:
        """FIKM: the inverse of the mapping. Spare actuators take the travel that needs the least force."""
        scale = self.pose_scale[self.rows]
        left, gains, right = np.linalg.svd(scale[:, None] * self.travel_mapping[self.rows])
        shortest = right[: len(gains)].T @ (left.T * scale / gains[:, None])
        spare = right[len(gains) :].T
        forces = self.input_stiffness
        cutoff = 1e-9 * np.linalg.norm(forces)  # A spare motion that costs no force is left alone.
        push, sizes, turn = np.linalg.svd(forces @ spare, full_matrices=False)
        relief = turn[sizes > cutoff].T @ (push.T[sizes > cutoff] / sizes[sizes > cutoff, None])
        return np.asarray(shortest - spare @ relief @ forces @ shortest)

    def _backward_inverse(self) -> Array:
        """BIKM: where free actuators come to rest when the platform is forced into the pose."""
        pull = np.linalg.solve(self.held_compliance, self.travel_mapping).T
        return np.linalg.solve(self.input_stiffness + pull @ self.travel_mapping, pull[:, self.rows])

    def _rigid_inverse(self) -> Array:
        """RIKM: ideal joints, and links that keep their length."""
        rows = []
        for actuator in self.network.parts.actuators:
            if actuator.strut is None:
                raise ModelError(f"There is no rigid-link inverse: actuator {actuator.name} has no strut.")
            joint, along = np.asarray(actuator.strut[0]) - self.network.point, np.asarray(actuator.strut[1])
            line = np.concatenate([along, np.cross(joint, along)])
            rows.append(line[self.rows] / (along @ unit(actuator.direction, actuator.name)))
        return np.array(rows)

    def _steady_load(self) -> Array:
        network, load = self.network, self.network.load
        total = self.structure.unit_loads(PLATFORM, network.point) @ np.concatenate([load.force, load.moment])
        masses = [(PLATFORM, load.payload_at, load.payload)]
        if load.self_weight:
            masses += [(body.name, body.centre, body.mass) for body in network.parts.bodies]
        for body, centre, mass in masses:
            weight = mass * np.asarray(load.gravity)
            total[self.structure.index[body]] += weight @ self.structure.twist_at(body, centre)[:3]
        return np.asarray(total[:, :, None])

    def _check_rank(self) -> None:
        gains = (self.pose_scale[:, None] * self.travel_mapping)[self.rows]
        left, sizes, _ = np.linalg.svd(gains)
        rank = int((sizes > _LEAST_GAIN * max(sizes[0], 1.0)).sum())
        if rank == len(self.axes):
            return
        tied = [axis for axis, row in zip(self.axes, left[:, rank:], strict=True) if abs(row).max() > 1e-3]
        problem = f"move {tied[0]}" if len(tied) == 1 else f"move {listed(tied)} independently"
        raise ModelError(
            f"The drive has rank {rank} for {len(self.axes)} commanded axes: the actuators "
            f"({listed(list(self.actuator_names))}) cannot {problem}. "
            "Command other axes, or change where and which way the actuators push."
        )

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import ellipe, ellipeinc, ellipk, ellipkinc

from flexhost.models.cable.equilibrium import UnstableError
from flexhost.models.cable.single_rod import bend_rod

L, EI, GJ = 0.095, 0.01, 0.0077
NONE = (0, 0, 0)


@pytest.mark.parametrize("angle", [0.1, math.pi / 2, 3.0])
def test_a_pure_moment_bends_a_circular_arc(angle):
    tip, turn = bend_rod(L, EI, GJ, NONE, (0, EI * angle / L, 0))
    assert tip == pytest.approx(L / angle * np.array([1 - math.cos(angle), 0, math.sin(angle)]), abs=1e-6 * L)
    assert turn.as_rotvec() == pytest.approx([0, angle, 0], abs=1e-5)


def test_a_torque_twists_by_its_length_over_gj():
    tip, turn = bend_rod(L, EI, GJ, NONE, (0, 0, 0.1))
    assert tip == pytest.approx([0, 0, L], abs=1e-6 * L)
    assert turn.as_rotvec() == pytest.approx([0, 0, 0.1 * L / GJ], abs=1e-6)


def test_an_oblique_moment_winds_a_helix_about_itself():
    moment = np.array([0.1, 0.05, 0.15])
    helix = solve_ivp(
        lambda _, y: [*y[3:], *np.cross(moment / EI, y[3:])],
        (0, L),
        [0, 0, 0, 0, 0, 1],
        rtol=1e-10,
        atol=1e-12,
    )
    assert bend_rod(L, EI, GJ, NONE, moment)[0] == pytest.approx(helix.y[:3, -1], abs=1e-6 * L)


@pytest.mark.parametrize("slope", [0.2, 0.8, 1.3])
def test_a_side_force_gives_the_elastica(slope):
    """Bisshopp and Drucker's solution in elliptic integrals, for a given slope at the tip."""
    m = (1 + math.sin(slope)) / 2
    start = math.asin(1 / math.sqrt(2 * m))
    load = ellipk(m) - ellipkinc(start, m)
    sideways = 1 - 2 * (ellipe(m) - ellipeinc(start, m)) / load
    tip, turn = bend_rod(L, EI, GJ, (load**2 * EI / L**2, 0, 0))
    assert tip / L == pytest.approx([sideways, 0, math.sqrt(2 * math.sin(slope)) / load], abs=1e-5)
    assert turn.magnitude() == pytest.approx(slope, abs=1e-5)


def test_a_column_buckles_at_eulers_load():
    euler = math.pi**2 * EI / (2 * L) ** 2
    assert bend_rod(L, EI, GJ, (0, 0, -0.99 * euler))[0] == pytest.approx([0, 0, L])
    with pytest.raises(UnstableError, match="buckles"):
        bend_rod(L, EI, GJ, (0, 0, -1.01 * euler))


def test_pyelasticas_damped_rod_settles_in_the_same_shape():
    """PyElastica integrates the dynamics, with shear and stretch. Its error is first order in the mesh."""
    elastica = pytest.importorskip("elastica", reason="needs the 'crosscheck' extra")
    radius, young, shear = 0.02, 1e7, 1e7 / 2.6
    bending, torsion = young * math.pi * radius**4 / 4, shear * math.pi * radius**4 / 2
    force, moment = bending * np.array([1.5, 0.5, -0.5]), bending * np.array([0.4, 0.3, 0.8])

    class Simulator(elastica.BaseSystemCollection, elastica.Constraints, elastica.Forcing, elastica.Damping):
        pass

    class EndLoads(elastica.NoForces):
        def apply_forces(self, system, time=0.0):
            system.external_forces[:, -1] += min(2 * time, 1) * force

        def apply_torques(self, system, time=0.0):
            system.external_torques[:, -1] += min(2 * time, 1) * system.director_collection[..., -1] @ moment

    def settled_tip(elements):
        axes, step = np.eye(3), 1.5e-4
        rod = elastica.CosseratRod.straight_rod(
            elements,
            np.zeros(3),
            axes[2],
            axes[0],
            1.0,
            radius,
            1000.0,
            youngs_modulus=young,
            shear_modulus=shear,
        )
        simulator, stepper, now = Simulator(), elastica.PositionVerlet(), 0.0
        simulator.append(rod)
        simulator.constrain(rod).using(
            elastica.OneEndFixedBC, constrained_position_idx=(0,), constrained_director_idx=(0,)
        )
        simulator.add_forcing_to(rod).using(EndLoads)
        simulator.dampen(rod).using(
            elastica.AnalyticalLinearDamper, uniform_damping_constant=6.0, time_step=step
        )
        simulator.finalize()
        while now < 4.5:
            now = stepper.step(simulator, now, step)
        assert np.abs(rod.velocity_collection).max() < 1e-3
        return rod.position_collection[:, -1]

    extrapolated = 2 * settled_tip(40) - settled_tip(20)
    tip = bend_rod(1.0, bending, torsion, force, moment)[0]
    print(f"tips differ by {np.linalg.norm(tip - extrapolated):.2%} of the length")
    assert np.linalg.norm(tip - [0, 0, 1]) > 0.5
    assert np.linalg.norm(tip - extrapolated) < 2e-3

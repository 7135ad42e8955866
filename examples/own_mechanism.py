"""A mechanism built in Python: a rotary stage on three leaves. Run: python own_mechanism.py"""

import numpy as np

from flexhost.models.flexure import profiles
from flexhost.models.flexure.hinges import Notch
from flexhost.models.flexure.materials import MATERIALS
from flexhost.models.flexure.network import Network
from flexhost.models.flexure.parts import GROUND, PLATFORM, Actuator, Joint, Parts, X, Y, Z, bar
from flexhost.models.flexure.performance import natural_modes
from flexhost.models.flexure.stage import Stage
from flexhost.models.flexure.workspace import Workspace

# Three radial leaves leave one soft motion, a turn about z. A tangential push drives it.
leaf = Notch(profiles.straight(0.02), neck=0.4e-3, material=MATERIALS["titanium"], width=8e-3)
spoke = Parts(joints=[Joint("leaf", leaf, (GROUND, PLATFORM), centre=0.02 * X, along=X, pivot=Z)])
hub = Parts(
    bodies=[bar(PLATFORM, -0.004 * Z, 0.004 * Z, diameter=0.02, density=4430)],
    actuators=[Actuator("push", PLATFORM, at=-0.03 * X, direction=-Y)],
)
stage = Stage(Network(hub + spoke.around("spoke", 3), axes=("rz",)))

print(f"Gain: {stage.travel_mapping[5, 0]:.2f} rad/m")
print(f"Input stiffness: {stage.input_stiffness[0, 0]:.0f} N/m")
print(f"Lowest mode, actuator free: {natural_modes(stage, held=False).frequencies[0]:.0f} Hz")
_, reach = Workspace(stage, half_stroke=100e-6).ranges()["rz"]
print(f"Reach: {np.degrees(reach.value):.3f}°, set by the {reach.limit}")

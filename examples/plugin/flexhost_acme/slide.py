from flexhost.models.flexure import profiles
from flexhost.models.flexure.design import MM, FlexureDesign, size
from flexhost.models.flexure.hinges import Notch
from flexhost.models.flexure.network import Network
from flexhost.models.flexure.parts import GROUND, PLATFORM, Actuator, Joint, Parts, X, Y, Z, bar


class Slide(FlexureDesign):
    leaf_mm: float = size(25.0, "Length of the two parallel leaves.")

    def geometry(self):
        length, steel = self.leaf_mm * MM, self.material_named("spring-steel", "the leaves")
        leaf = Notch(profiles.straight(length), neck=0.3 * MM, material=steel, width=10 * MM)
        ends = {"left": -15 * MM * X, "right": 15 * MM * X}
        middle = -length / 2 * Y  # a push at this height does not tilt the platform
        joints = [Joint(name, leaf, (GROUND, PLATFORM), end + middle, Y, Z) for name, end in ends.items()]
        platform = bar(PLATFORM, *ends.values(), diameter=10 * MM, density=steel.density)
        push = Actuator("push", PLATFORM, at=middle, direction=X)
        return Network(Parts(joints=joints, bodies=[platform], actuators=[push]), axes=("x",))

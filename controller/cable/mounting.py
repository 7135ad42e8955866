"""How the IMU sits on the platform, according to the rig file."""

from scipy.spatial.transform import Rotation

from flexhost.controller.rig.tables import Rig


def nominal_mounting(rig: Rig) -> Rotation:
    """The IMU's attitude in the platform's frame. A driver without `mounting_deg` sits square."""
    return Rotation.from_euler("xyz", getattr(rig.sensor, "mounting_deg", (0, 0, 0)), degrees=True)

"""The papers' parameter studies, by mechanism and name."""

from typing import NamedTuple


class Study(NamedTuple):
    source: str
    ranges: dict[str, str]
    """One or two keys of `[mechanism]`, each with values as `flexhost model --sweep` takes them."""
    shows: str = "compliance"
    """The family of results that the paper plots."""


_RADIUS, _NECK, _WIDTH = "2.5:5:11", "0.35:0.65:11", "3.5:6.5:11"

STUDIES: dict[str, dict[str, Study]] = {
    "n4r": {
        "height-notch": Study("Ren & Li, fig. 5a-b", {"height_mm": "70:130:7", "notch_radius_mm": _RADIUS}),
        "elbow-neck": Study("Ren & Li, fig. 5c-d", {"elbow_mm": "45:85:9", "neck_mm": _NECK}),
        "radius-width": Study("Ren & Li, fig. 5e-f", {"radius_mm": "45:85:9", "width_mm": _WIDTH}),
        "layout-scale": Study("Ren & Li, fig. 6", {"layout_scale": "1:10:10"}),
        "overall-scale": Study("Ren & Li, fig. 7", {"overall_scale": "1:10:10"}),
        "branches": Study("Ren & Li, fig. 8", {"branches": "3:7:5"}),
        "notch-mapping": Study("Ren & Li, fig. 16a-b", {"notch_radius_mm": _RADIUS}, "mapping"),
        "width-mapping": Study("Ren & Li, fig. 16c-d", {"width_mm": _WIDTH}, "mapping"),
        "neck-mapping": Study("Ren & Li, fig. 16e-f", {"neck_mm": _NECK}, "mapping"),
        "branches-mapping": Study("Ren & Li, fig. 17", {"branches": "3:7:5"}, "mapping"),
    },
    "3pss": {"rail-angle": Study("Ren & Lan, fig. 10", {"rail_angle_deg": "0:72:13"}, "travel")},
    "2prs-2pss": {
        "link-base": Study(
            "Ren & Jiang, fig. 5a-b", {"link_length_mm": "30:60:7", "base_radius_mm": "35:55:5"}
        ),
        "notch-width": Study(
            "Ren & Jiang, fig. 5c-d", {"notch_radius_mm": "2.5:5:6", "revolute_width_mm": "4:10:7"}
        ),
        "necks": Study(
            "Ren & Jiang, fig. 5e-f", {"revolute_neck_mm": "0.3:0.7:5", "spherical_neck_mm": "0.7:1.3:7"}
        ),
        "notch-mapping": Study("Ren & Jiang, figs. 13a, 14a", {"notch_radius_mm": _RADIUS}, "mapping"),
        "width-mapping": Study("Ren & Jiang, figs. 13b, 14b", {"revolute_width_mm": "4:10:7"}, "mapping"),
        "revolute-mapping": Study(
            "Ren & Jiang, figs. 13c, 14c", {"revolute_neck_mm": "0.3:0.7:9"}, "mapping"
        ),
        "spherical-mapping": Study(
            "Ren & Jiang, figs. 13d, 14d", {"spherical_neck_mm": "0.7:1.3:7"}, "mapping"
        ),
    },
    "3prs": {
        "limb-angle": Study("Wei et al., figs. 8a-10a", {"limb_angle_deg": "30:75:10"}, "fidr"),
        "hinge-size": Study(
            "Wei et al., figs. 8b-10b", {"hinge_length_mm": "3:8:6", "neck_mm": "0.2:0.6:5"}, "fidr"
        ),
    },
}

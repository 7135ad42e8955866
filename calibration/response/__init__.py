"""The frequency response of a rig, and the gains, lead and shaper that follow from it."""

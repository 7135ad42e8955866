"""The WitMotion JY901 attitude sensor and its family."""

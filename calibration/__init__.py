"""Procedures that drive a rig to identify it, and the fits behind them."""

"""Flexure mechanisms: rigid bodies joined by compliant hinges, in one linear model."""

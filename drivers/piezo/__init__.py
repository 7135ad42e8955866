"""Piezo amplifiers: PI GCS, Thorlabs MDT69x and piezosystem jena."""

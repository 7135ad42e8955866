"""An example plug-in for flexhost."""

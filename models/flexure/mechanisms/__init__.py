"""The mechanisms, one a file. Each is a description of geometry for the same engine."""

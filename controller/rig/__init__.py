"""The rig file: its tables, its reader and the commented template."""

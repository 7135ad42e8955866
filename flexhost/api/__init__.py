"""The implementation of the names that `flexhost` exports."""

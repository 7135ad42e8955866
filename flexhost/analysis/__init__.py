"""What the models say about a mechanism, as tables, JSON and plots."""

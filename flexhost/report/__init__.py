"""Pages that open offline: the report of a run, a comparison of runs, and the plot of a plan."""

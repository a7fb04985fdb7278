"""Our own short versions of other published neural solvers, written from their descriptions."""

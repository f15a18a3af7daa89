"""Labels and units of the user's inputs, which are aligned once, at the boundary. Nothing here imports torch."""

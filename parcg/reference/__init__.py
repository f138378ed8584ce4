"""PETSc, as the reference and the rival. No parcg solver calls it."""

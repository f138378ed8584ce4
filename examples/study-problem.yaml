# The problem of study.yaml: 175,616 rows, small enough for a laptop.
matrix: {gallery: diffusion3d, size: 56}
solver:
  preconditioner: jacobi
  rtol: 1e-8

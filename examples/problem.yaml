# yaml-language-server: $schema=../parcg/job/problem.schema.json
#
#   mpirun -n 2 python -m parcg.run examples/problem.yaml
#
# docs/problem-file.md describes every key.

matrix: {gallery: poisson3d, size: 64}  # 262,144 unknowns; or your own file, as in `matrix: A.mtx`
rhs: manufactured                       # b = A x for a known x, so the error is reported too

solver:
  method: pipelined
  preconditioner: jacobi                # amg needs far fewer iterations
  rtol: 1e-8

validate: auto                          # by PETSc, where it is installed

output:
  directory: results

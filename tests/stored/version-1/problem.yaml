matrix: A.mtx
rhs: b.txt
initial_guess: zeros
nullspace: none
partition: rows
solver:
  method: pipelined
  preconditioner: jacobi
  rtol: 1e-10
  atol: 0
  max_iterations: 100
validate: auto
output: {directory: solved, format: npy}
checkpoint: {every_seconds: 600}
slurm: {nodes: 1, tasks_per_node: 2, time: "00:10:00"}

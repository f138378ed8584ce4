# parcg scale examples/study.yaml
problem: study-problem.yaml
kind: strong              # the same problem on every rank count; `weak` makes it grow with the ranks
ranks: [1, 2, 4]
methods: [pipelined, classic, petsc-cg, petsc-pipecg]
repeats: 3
launcher: local           # `slurm` submits a job for each rank count, by the problem file's slurm section
network:                  # of the cluster to project to
  latency: 5e-6           # seconds for a message
  bandwidth: 1e9          # bytes a second for each rank
output: {directory: study}

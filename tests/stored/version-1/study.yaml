problem: problem.yaml
ranks: [1, 2]
methods: [pipelined, classic]
repeats: 1
output: {directory: studied}

minimize: {gallery: semilinear3d, size: 4}
solver: {method: cg, gtol: 1e-6}
output: {directory: minimized}

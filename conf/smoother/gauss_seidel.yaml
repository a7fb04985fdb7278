name: gauss_seidel
sweeps: 2

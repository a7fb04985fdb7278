name: krylov
width: 32
sweeps: 1
polynomial: false    # true starts the kernels as polynomials of the stencil

name: krylov
width: 32

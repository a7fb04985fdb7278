name: chebyshev
degree: 10
alpha: 3.0   # or grid, for n - 1
safe: false

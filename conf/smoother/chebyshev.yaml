name: chebyshev
degree: 10
alpha: 3.0

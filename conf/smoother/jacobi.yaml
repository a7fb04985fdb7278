name: jacobi
sweeps: ${recipe.sweeps}
omega: ${recipe.omega}
safe: ${recipe.safe}

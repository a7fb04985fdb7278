name: spectral
form: ${recipe.form}
terms: ${recipe.terms}
width: ${recipe.width}
halvings: ${recipe.halvings}

name: spectral
form: ${recipe.form}
terms: ${recipe.terms}
width: ${recipe.width}
halvings: ${recipe.halvings}
passes: ${recipe.passes}   # for waves: 0 applies the terms once on the full grid; more, that often on the low band
rounds: 0   # for standing_waves: how often the passes are repeated within a wider band; 0 leaves that band out
reduction: 0.0   # for standing_waves: above 0, the passes go on until this share of their residual is left

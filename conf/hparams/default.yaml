steps: ${recipe.steps}
batch_size: ${recipe.batch_size}   # over all ranks
learning_rate: ${recipe.learning_rate}
final_rate_share: 0.001            # cosine decay to this share of the learning rate
k_start: ${recipe.k_start}
k_end: ${recipe.k_end}
warm_iterations: ${recipe.warm_iterations}
clip: 1.0
loss: ${recipe.loss}
accelerate: ${recipe.accelerate}
precision: ${recipe.precision}
max_minutes: null
validate_every: 100
validation_systems: 4
running_steps: 1
running_from: 0.0
margin: 0.0
validation_iterations: 80
validation_rtol: 1.0e-6

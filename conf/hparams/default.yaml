# The values of train.yaml, as the equation and the corrector adjust them.
{}

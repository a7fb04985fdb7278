name: weighted_sweeps
module: own_parts
sweeps: 3

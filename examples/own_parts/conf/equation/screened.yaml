name: screened
module: own_parts
most_screening: 0.5

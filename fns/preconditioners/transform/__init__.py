"""What a nearby separable operator gets right: a transform per axis, and a multiplier."""

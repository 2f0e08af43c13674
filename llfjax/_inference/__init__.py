"""States from observations: the update, the filter, the smoother and the forecast."""

"""The source side of the adapter: the model, its labels, its training and its profile."""

"""Tensors in, sites and evidence out. Everything here is float64 and broadcasts over batches."""

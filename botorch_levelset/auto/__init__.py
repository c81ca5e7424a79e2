"""The candidates of the default model: their blocks, their fits and their particles."""

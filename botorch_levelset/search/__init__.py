"""Finding a criterion's best points."""

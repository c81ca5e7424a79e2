"""What a study runs next. Start at `planner.STEPS`.

- A *part* of the target is one output's mean, or one of its quantiles. Each has a model.
- A *view* is that model as a criterion sees it. For a mean it is the model itself.
- An *edge* is one threshold of a part, or the boundary of a region in which runs fail.
- A *site* is a distinct input, and a *point* is one that is chosen. Its *runs* are its replicates.
"""

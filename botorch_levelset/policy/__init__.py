"""Which runs to make next. `planner.STEPS` lists the rules, in the order in which they apply."""

"""The model as the methods see it: bounds for simple constraints, no fixed variables, scaled."""

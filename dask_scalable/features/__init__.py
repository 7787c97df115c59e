"""Features: which columns a model uses, their categories, missing values and scale."""

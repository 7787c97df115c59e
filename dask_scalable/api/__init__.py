"""The Python front: models and cubes as users hold them."""

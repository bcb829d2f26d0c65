"""The base of all models, its four classes, and systems of them."""

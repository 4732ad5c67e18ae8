"""Recipes, and the fill, update or refit that each one calls for."""

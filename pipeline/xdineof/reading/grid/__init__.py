"""The horizontal grid: its dimensions, its order and its geometry."""

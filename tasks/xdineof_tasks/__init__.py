"""What runs on one block: NumPy in, NumPy out. Internal to xdineof."""

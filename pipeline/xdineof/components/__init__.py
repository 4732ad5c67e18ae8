"""The parts that methods are made of. `component.py` has the interface that they all share."""

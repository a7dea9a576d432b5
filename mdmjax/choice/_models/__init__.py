"""The kinds of model, one to a file, behind the interface in `interface.py`."""

"""What is compared with what. Each design has a module or a folder, and a line in `registry.py`."""

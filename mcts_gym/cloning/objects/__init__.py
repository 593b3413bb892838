"""Reading, copying and comparing graphs of Python objects. Nothing here knows of planning."""

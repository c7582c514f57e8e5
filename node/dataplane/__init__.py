"""What carries the traffic. Each kind implements `contract.py`."""

"""One real node: in Python, or exported as C."""

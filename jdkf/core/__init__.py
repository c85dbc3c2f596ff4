"""What a filter is: its base classes, what they are built from, and the checks on them."""

"""What the evaluators are built on. It knows no particular filter."""

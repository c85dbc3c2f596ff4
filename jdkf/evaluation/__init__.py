"""One public evaluator per file."""

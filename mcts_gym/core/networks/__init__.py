"""Networks as evaluator, prior and rollout policy: inside a compiled search, or in batches."""

"""Knowledge that steers a search: evaluators, priors and rollout policies."""

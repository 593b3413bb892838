"""The two artificial game trees: P-games and Bernoulli trees."""

"""The Markov chain Monte Carlo samplers."""

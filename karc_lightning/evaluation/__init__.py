"""The one way to split data, place rollouts, score them and call one diverged."""

"""Turn the columns of a model and of its training table into inputs."""

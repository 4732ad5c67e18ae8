"""The methods: compositions of stages, each with a model that can be applied to new images."""

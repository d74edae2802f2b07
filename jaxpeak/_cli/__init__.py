"""The `jaxpeak` command. Nothing here imports JAX until there is something to fit."""

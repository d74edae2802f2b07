"""The `jaxpeak` command, which takes a file and gives a table, JSON or a plot.

Nothing here imports JAX until there is something to fit. The manual explains the command in
docs/command.md, under "Reading files" and "Output".
"""

"""What is built on finished fits: plots and simulation studies."""

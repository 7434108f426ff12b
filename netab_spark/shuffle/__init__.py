"""How rows reach the kernel on the executors, and how its sums come back. An executor needs only NumPy and Arrow."""

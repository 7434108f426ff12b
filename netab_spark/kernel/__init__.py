"""The one definition of exposure and of the sums, in NumPy. The scorecard and the studies both run it.

It is sent to the executors by value, so it imports nothing but NumPy, Arrow and netab's terms.
"""

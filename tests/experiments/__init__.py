"""Random studies and independent judges. The tests run a few of each, and the benchmarks run many."""

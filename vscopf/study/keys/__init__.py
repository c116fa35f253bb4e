"""The keys of a study file, a subject to each module. `apply` lays them all over a network."""

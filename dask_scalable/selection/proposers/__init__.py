"""The ways to propose candidates, one in each module. `selection/pool.py` calls them all."""

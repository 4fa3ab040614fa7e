"""A released path to the DCON driver, which lives in its model's folder."""

from agent.meters.us800_4.dcon import Us8004Dcon

__all__ = ["Us8004Dcon"]

"""Forests and boosted trees. Each fitted model is a posterior of one draw."""

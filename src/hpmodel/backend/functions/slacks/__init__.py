"""Slack variables, eliminated in closed form so that a textbook spelling meets the same solver as a compact one."""

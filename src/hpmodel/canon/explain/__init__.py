"""The assumptions of each route, their constants, and the plan that reports them."""

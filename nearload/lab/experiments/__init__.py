"""The paper's simulations, run with the product's solvers."""

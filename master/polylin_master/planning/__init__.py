"""Prediction of what each plan would cost on this cluster, and the choice among them."""

"""Minimisation: nonlinear CG and the methods it is compared with, their line searches, and the loop around them."""

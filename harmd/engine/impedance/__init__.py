"""Estimates each party's Thevenin equivalent: Z for a utility, and Y for a customer.

Each party keeps the pairs in which it stayed still (`learning`). Reweighted least squares turns them into a
likelihood, physics gives a prior, and Bayesian model averaging joins the two (`averaging`). Pairs from before
a change of the circuit are set aside (`change_points`). `circuit` puts the parties together as one bus.

    the supply   theory.md, section 4   `supply`, `fit`, `estimate`; its `states` and `consistency`
    a customer   theory.md, section 5   `customer`, `terms`, `instrumental`; priors in `loads`, `rectifiers`
"""

"""Estimates each party's Thevenin equivalent: Z for a utility, and Y for a customer.

Each party keeps the pairs in which it stayed still (`learning`). Reweighted least squares turns them into a
likelihood for each order (`fit`), and a customer's load fluctuations add to it (`instrumental`). Physics says
how an impedance may vary with the order (`supply`, `loads`), and Bayesian model averaging joins the two
(`averaging`). `estimate` iterates these for one party, and drops its pairs from before a change point
(`change_points`). `circuit` puts the parties together as one bus.
"""

"""Says whose the bus voltage is, by superposition.

With I_k = Y_k V - J_k flowing into party k, the voltage that k alone would cause is V_k = J_k / sum(Y). Its
share is the projection of V_k on the bus voltage over the window (`attribution`). Rectifiers tie the orders
together (`coupling`), and `checks` holds the outcome against the data. A party's emission is the size of its
own source, which stays put when another party changes (`emission`). `rows` lays these out as results.
"""

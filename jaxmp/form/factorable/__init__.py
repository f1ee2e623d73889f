"""The factorable form, in which each nonlinear term is a column, and a node is a box over all the columns."""

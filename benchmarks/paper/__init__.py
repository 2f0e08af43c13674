"""Tables I to VII and Figure 1 of Jimenez's paper, recomputed beside the printed figures."""

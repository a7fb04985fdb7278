"""The tables and figures of the paper (Cui, Jiang, Liu and Shu, 2022), recomputed."""

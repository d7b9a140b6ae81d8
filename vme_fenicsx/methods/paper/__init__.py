"""The paper's method: the two weak forms, and the couplings that solve for each scale apart."""

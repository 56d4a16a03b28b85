"""What follows from a continuous game: its checked rules, crowds of particles, scores, and Gymnasium games."""

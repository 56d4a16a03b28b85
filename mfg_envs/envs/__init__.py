"""A frozen game as Gymnasium environments, and a live one as a PettingZoo environment."""

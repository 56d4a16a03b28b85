"""Stable-Baselines3 as a best responder. Nothing outside this folder names that library.

`agent` turns its arguments into a round's plan, with the defaults in `settings`. `training` plays the round, with a
`model` on a `vec_env`. `recentring` tends its replay buffer, and `exploration` picks a Q-learner's actions. The last
five import the library, and so are imported only once an agent is made.
"""

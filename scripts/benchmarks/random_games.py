from mfg_scripts.benchmarks.solving import MixedGame as MixedGame  # FORWARD

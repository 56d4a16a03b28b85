from mfg_scripts.text import tell as tell  # FORWARD

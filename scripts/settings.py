# FORWARD
from mfg_scripts.options import arguments_beside, as_text, merged, read_pairs, read_toml, source_beside

__all__ = ["arguments_beside", "as_text", "merged", "read_pairs", "read_toml", "source_beside"]

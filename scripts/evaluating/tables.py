# FORWARD: a test of the command line replaces `solve` under this module's name.
import sys

from mfg_scripts.evaluating import sections

sys.modules[__name__] = sections

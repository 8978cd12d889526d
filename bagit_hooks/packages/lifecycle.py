"""Changes that an administrator vouches for: accept, withdraw, move and rehash.

Each reads with no lock held, adds events that say who and why, and ends with one seal.
"""

from bagit_hooks.packages.accepting import accept
from bagit_hooks.packages.amending import Amended, Amendment
from bagit_hooks.packages.moving import move, withdraw
from bagit_hooks.packages.rehashing import rehash

__all__ = ["Amended", "Amendment", "accept", "move", "rehash", "withdraw"]

"""The origin's side: ask the peers, judge their replies, and send them each seal."""

"""The peer's side: answer an origin, and hold its history and its catalog."""

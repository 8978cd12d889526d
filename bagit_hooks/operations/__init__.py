"""What can be done to packages: register, audit, accept, move, withdraw and rehash."""

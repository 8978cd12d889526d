"""The first run, and the forms that tell an administrator what to put in the configuration."""

"""The studies behind the commands: a config in, a result folder out."""

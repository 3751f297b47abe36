"""Tables as people and programs save them, whatever they hold."""

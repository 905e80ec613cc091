"""What each command does. `cli` loads a module only when its command is called."""

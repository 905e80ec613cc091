load_from:
  - python_module: gridpipe.definitions

from gridpipe_tests.homes import home

__all__ = ["home"]

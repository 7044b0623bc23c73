class Lanes:
    exact: bool

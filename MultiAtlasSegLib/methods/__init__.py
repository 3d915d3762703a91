"""The interchangeable methods. `base` has their protocols, and `registry` one line for each."""

"""PACE's files of ACE bases and potentials."""

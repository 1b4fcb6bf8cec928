"""Gymnasium's classic tasks, as the functions of a Simulator.

Each sum and product is taken in the order, and at the precision, that gives Gymnasium's last bit
on x86 Linux. Other systems may round otherwise.
"""

"""MVDR with a flat response around the look direction, against small pointing errors.

Er and Cantoni, "Derivative constraints for broad-band element space antenna array processors",
IEEE Trans. Acoustics, Speech, and Signal Processing, 1983.
"""

import beamdsl as bd

w = bd.Weights()

model = bd.minimize(bd.OutputPower()).subject_to(
    w.response(20) == 1, w.response(20, derivative=1) == 0
)

"""The paper's convex constant-modulus algorithm, eq. 6. It is the same as bd.trace_norm()."""

import beamdsl as bd

model = bd.minimize(bd.ConstantModulus() + bd.TraceNorm())

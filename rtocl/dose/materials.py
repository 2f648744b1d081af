"""Materials, by the numbers that MCsquare gives them."""

PMMA = 64

# Mass stopping power relative to water at 100 MeV, for the numbers 1 to 82. Source: the Geant4 tables of MCsquare
# (Université catholique de Louvain), as shipped with OpenTPS 3.0.0.
# fmt: off
STOPPING_RATIO = dict(enumerate((
    2.1086, 0.8939, 0.8943, 0.8776, 0.7821, 0.8041, 0.7808, 0.7916, 0.6904, 0.6654,
    0.5081, 0.4875, 0.8881, 0.9980, 1.0283, 1.0307, 1.0000, 1.0143, 1.0031, 1.0103,
    1.0111, 1.0142, 1.0031, 1.0109, 0.9994, 1.0066, 0.9953, 1.0083, 1.0075, 0.9955,
    1.0064, 1.0053, 1.0062, 0.9934, 0.9979, 0.9947, 0.9800, 0.8861, 0.8881, 1.0060,
    1.0325, 1.0269, 1.0211, 1.0171, 1.0133, 1.0067, 0.9970, 0.9972, 0.9869, 0.9753,
    0.9643, 0.9566, 0.9481, 0.9399, 0.9315, 0.9249, 0.9195, 0.9129, 0.9078, 0.9027,
    0.8976, 0.8942, 0.9034, 0.9876, 0.9877, 0.9572, 0.9331, 0.9128, 0.9544, 0.9844,
    0.8327, 0.9853, 0.7067, 0.6733, 0.9470, 0.9492, 0.4766, 0.6132, 0.7992, 0.9548,
    1.0700, 0.6613,
), start=1))
# fmt: on

# The lowest HU and the number of each of the 24 tissues of W. Schneider et al., Phys Med Biol 45 (2000).
SCHNEIDER_TISSUES = tuple(
    zip((-1050, -950, -120, -82, -52, -22, 8, 19, 80, 120, *range(200, 1600, 100)), range(39, 63), strict=True)
)

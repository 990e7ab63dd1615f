"""Current spectra of real equipment.

The figures are from appendix A1 of Mack Grady, "Understanding Power System Harmonics" (University of Texas at
Austin, April 2012). Each entry is (order, percent of the fundamental, degrees), as he gives them: a sine
series, against the supply voltage. The two drives are his calculated waveforms; the rest were measured.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Equipment:
    """A kind of load. The two fractions of its rating that damp harmonics are harmd's own estimates."""

    spectrum: tuple[tuple[int, float, float], ...]  # the fundamental comes first
    resistive_fraction: float
    motor_fraction: float = 0.0


# fmt: off
LINEAR = Equipment(resistive_fraction=0.6, motor_fraction=0.4, spectrum=((1, 100, -25),))

# Figure 2.1: a desktop computer
COMPUTERS = Equipment(resistive_fraction=0.1, spectrum=(
    (1, 100, 5), (3, 88.9, -177), (5, 73.6, 5), (7, 54.4, -173), (9, 35.6, 9), (11, 19, -167), (13, 7.4, 20),
    (15, 1, -88), (17, 2.8, 180), (19, 3.2, 13), (21, 2.4, -157), (23, 1.9, 43), (25, 1.8, -119),
    (27, 1.9, 67), (29, 2, -110), (31, 1.6, 75), (33, 1, -85), (35, 0.8, 160), (37, 1.2, 23), (39, 1.5, -140),
    (41, 1.3, 54), (43, 0.7, -111), (45, 0.5, 142), (47, 0.7, 15), (49, 0.8, -157),
))

# Figure 4.3: a residential air conditioner
AIR_CONDITIONERS = Equipment(resistive_fraction=0.1, motor_fraction=0.9, spectrum=(
    (1, 100, -23), (3, 8, 110), (5, 6.8, 58), (7, 0.5, 165), (9, 0.6, 82), (11, 0.3, 157), (17, 0.2, 87),
))

# Figure 4.4: a fluorescent lamp with a magnetic ballast
DISCHARGE_LAMPS = Equipment(resistive_fraction=0.3, spectrum=(
    (1, 100, -2), (2, 2, -117), (3, 15.8, -150), (4, 0.4, 168), (5, 8.6, -128), (6, 0.3, 47), (7, 2.9, -73),
    (8, 0.1, 8), (9, 2, -32), (11, 1.4, 6), (13, 0.8, 29), (14, 0.2, -49), (15, 0.4, 32), (17, 0.2, -17),
    (19, 0.5, -56), (21, 0.4, -49), (22, 0.2, -133), (23, 0.2, -65), (27, 0.1, 162), (34, 0.1, -166),
    (35, 0.1, -42), (40, 0.1, 149), (47, 0.1, -137), (48, 0.2, 25),
))

# Figure 4.6: a six-pulse voltage-source drive at high power
LARGE_DRIVE = Equipment(resistive_fraction=0.1, spectrum=(
    (1, 100, 0), (5, 29.81, 180), (7, 3.22, 180), (11, 8.95, 0), (13, 3.12, 0), (17, 5.05, 180),
    (19, 2.52, 180), (23, 3.48, 0), (25, 2.07, 0), (29, 2.64, 180), (31, 1.75, 180), (35, 2.13, 0),
    (37, 1.51, 0), (41, 1.78, 180), (43, 1.33, 180), (47, 1.53, 0), (49, 1.18, 0),
))

# Figure 4.6: the same at low power
SMALL_DRIVE = Equipment(resistive_fraction=0.1, spectrum=(
    (1, 100, 0), (5, 58.89, 180), (7, 30.78, 0), (11, 5.3, 0), (13, 8.64, 180), (17, 0.34, 0), (19, 3.04, 0),
    (23, 1.43, 180), (25, 0.85, 180), (29, 1.48, 0), (31, 0.14, 180), (35, 1.2, 180), (37, 0.55, 0),
    (41, 0.84, 0), (43, 0.67, 180), (47, 0.49, 180), (49, 0.61, 0),
))

# Figure 4.10: a fluorescent lamp with an electronic ballast
ELECTRONIC_LAMPS = Equipment(resistive_fraction=0.5, spectrum=(
    (1, 100, 4), (2, 0.2, 32), (3, 7.3, -166), (4, 0.4, 111), (5, 8, -1), (6, 0.3, 84), (7, 3, -3),
    (8, 0.2, 67), (9, 0.2, -85), (10, 0.1, 86), (11, 1.4, -165), (12, 0.1, 60), (13, 1.1, 176), (14, 0.3, 60),
    (15, 0.9, -168), (16, 0.2, -65), (17, 0.4, -164), (18, 0.1, 19), (19, 0.3, -59), (21, 0.7, -32),
    (22, 0.2, 61), (23, 0.3, -39), (24, 0.3, 162), (25, 0.4, -54), (26, 0.3, -87), (27, 0.2, -39),
    (28, 0.4, 95), (29, 0.2, -73), (31, 0.3, -136), (32, 0.1, -81), (33, 0.6, -128), (35, 0.4, -126),
    (36, 0.1, 0), (37, 0.3, -149), (38, 0.1, 148), (39, 0.2, -112), (40, 0.2, 102), (41, 0.5, -130),
    (43, 0.4, -140), (44, 0.2, 93), (45, 0.6, 156), (46, 0.2, 51), (47, 0.3, 177), (48, 0.2, -130),
    (49, 0.3, 177),
))

# Figure 5.10: the service entrance of an office and classroom building
BUILDING = Equipment(resistive_fraction=0.5, motor_fraction=0.3, spectrum=(
    (1, 100, -27), (2, 0.1, 0), (3, 3.5, -91), (4, 0.1, -42), (5, 4.5, -146), (7, 3.7, -48), (8, 0.1, 61),
    (9, 0.4, 41), (10, 0.1, 145), (11, 1, 10), (12, 0.1, -30), (13, 0.7, 138), (14, 0.1, -134), (16, 0.2, 38),
    (17, 0.4, -104), (19, 0.3, -80), (23, 0.2, -153), (26, 0.1, 54), (28, 0.2, 173), (29, 0.4, -165),
    (30, 0.1, -67), (31, 0.2, 141), (36, 0.1, -162), (39, 0.1, 143), (40, 0.1, 6), (41, 0.2, 93),
    (42, 0.2, 58), (44, 0.2, -99), (45, 0.3, 126), (46, 0.1, 176), (49, 0.2, 176), (50, 0.1, 169),
))
# fmt: on

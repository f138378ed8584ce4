"""The colours and the look of all plots."""

# Okabe and Ito's palette, which stays distinct with colour-blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
GREY = "#6b7280"
COLOURS = (BLUE, RED, GREEN, PURPLE, ORANGE, SKY, "#000000")
PHASE_COLOURS = {
    "objective": PURPLE, "product": BLUE, "halo_wait": ORANGE, "reduction_wait": RED, "preconditioner": GREEN,
    "vector_work": SKY,
}  # fmt: skip

RC_PARAMS = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e5e7eb",
    "grid.linewidth": 0.6,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "lines.linewidth": 1.5,
    "lines.markersize": 5,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.hashsalt": "parcg",
}

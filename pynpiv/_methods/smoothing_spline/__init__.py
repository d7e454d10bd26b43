"""One-step smoothing-spline IV, after Beyhum, Lapenta and Lavergne."""

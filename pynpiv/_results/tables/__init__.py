"""Tables as text, LaTeX or HTML, and the one that compares several fits."""

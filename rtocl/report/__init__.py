"""Tables, figures and the HTML report. Nothing here computes a result."""
